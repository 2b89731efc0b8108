// Numbers side by side in the lanes of a vector register.
//
// The lanes hold either one small task each, or the rows of one larger task, dealt out in turn.
// Tasks never mix, and one that is done is held by a select, never by a product with 0. So its
// answer is the same to the last bit, whatever its batch mates hold.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif

typedef double Real __attribute__((vector_size(LANES * sizeof(double))));
using Mask = decltype(Real{} < Real{});  // `mask ? a : b` chooses lane by lane
using Vector = std::vector<Real>;

constexpr double INF = std::numeric_limits<double>::infinity();
constexpr Real ZERO{};

inline Real all(double value) { return ZERO + value; }
inline Real min(Real a, Real b) { return a < b ? a : b; }
inline Real max(Real a, Real b) { return a > b ? a : b; }
inline Real abs(Real a) { return max(a, -a); }
inline Real count(Mask mask) { return mask ? all(1) : ZERO; }

inline Real sqrt(Real a) {
    for (int lane = 0; lane < LANES; ++lane) a[lane] = std::sqrt(a[lane]);
    return a;
}

inline bool any(Mask mask) {
    bool found = false;
    for (int lane = 0; lane < LANES; ++lane) found |= mask[lane] != 0;
    return found;
}

inline double sum_of_lanes(Real a) {
    for (int half = LANES / 2; half > 0; half /= 2)
        for (int lane = 0; lane < half; ++lane) a[lane] += a[lane + half];
    return a[0];
}

inline double largest_lane(Real a) {
    double found = a[0];
    for (int lane = 1; lane < LANES; ++lane) found = a[lane] > found ? a[lane] : found;
    return found;
}

inline void add(Real& total, Real part) { total += part; }
inline void add(double& total, Real part) { total += sum_of_lanes(part); }

inline Real dot(const Real* a, const Real* b, int size) {
    Real even{}, odd{};  // two sums, so that neither waits for the other
    for (int i = 0; i + 1 < size; i += 2) {
        even += a[i] * b[i];
        odd += a[i + 1] * b[i + 1];
    }
    return size % 2 ? even + odd + a[size - 1] * b[size - 1] : even + odd;
}

inline Real dot(const Vector& a, const Vector& b) { return dot(a.data(), b.data(), a.size()); }

inline double dot(const double* a, const double* b, int size) {
    Real sums{}, left, right;
    int i = 0;
    for (; i + LANES <= size; i += LANES) {
        std::memcpy(&left, a + i, sizeof left), std::memcpy(&right, b + i, sizeof right);
        sums += left * right;
    }
    double sum = sum_of_lanes(sums);
    for (; i < size; ++i) sum += a[i] * b[i];
    return sum;
}

inline void assign(Mask where, Vector& target, const Vector& source) {
    for (size_t i = 0; i < target.size(); ++i) target[i] = where ? source[i] : target[i];
}
