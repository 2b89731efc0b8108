// The tasks in the lanes, as `Problem` in problem.py, with the matrix A written out.
#pragma once

#include <algorithm>

#include "lanes.hpp"

// A tile of sums and its operands fit in the registers: 32 under AVX-512, and otherwise 16.
constexpr int TILE = LANES == 8 ? 4 : 3;
constexpr int BLOCK = 96;  // this many rows of a tile's columns stay in the first-level cache

struct Problem {
    int rows, width;  // in each lane, and D + 1
    int panels;       // A is stored in panels of TILE columns, the last filled up with zeros
    bool one_task;    // the lanes share out one task's rows, and all hold its w
    bool dual_only = false;
    Vector matrix, upper, norms, ridge;

    Problem(int rows, int width, bool one_task)
        : rows(rows), width(width), panels((width + TILE - 1) / TILE), one_task(one_task),
          matrix(size_t(panels) * rows * TILE) {}

    Real& entry(int i, int p) { return matrix[(size_t(p / TILE) * rows + i) * TILE + p % TILE]; }
    const Real* panel(int p, int i = 0) const { return &matrix[(size_t(p) * rows + i) * TILE]; }

    // Every sum or maximum over rows ends in one of these, as `Shards` does for ranks.
    Real total(Real partial) const { return one_task ? all(sum_of_lanes(partial)) : partial; }
    Real peak(Real partial) const { return one_task ? all(largest_lane(partial)) : partial; }

    Real largest(const Vector& values) const {
        Real found = all(-INF);
        for (Real value : values) found = max(value, found);
        return peak(found);
    }

    // The typical size of the Hessian's diagonal.
    Real mean_norm() const {
        Real weight{};
        for (Real bound : upper) weight += bound;
        Real mean = total(dot(upper, norms)) / total(weight);
        return mean > 0 ? mean : all(1);
    }

    // A w
    Vector margins(const Vector& w) const {
        Vector result(rows);
        for (int p = 0; p < panels; ++p) {
            Real part[TILE];
            for (int a = 0; a < TILE; ++a) part[a] = p * TILE + a < width ? w[p * TILE + a] : ZERO;
            const Real* row = panel(p);
            for (Real& margin : result)
                for (int a = 0; a < TILE; ++a) margin += part[a] * *row++;
        }
        return result;
    }

    // A' alpha
    Vector lift(const Vector& alpha) const {
        Vector result(panels * TILE);
        for (int p = 0; p < panels; ++p) {
            Real sums[TILE] = {};
            const Real* row = panel(p);
            for (Real weight : alpha)
                for (int a = 0; a < TILE; ++a) sums[a] += weight * *row++;
            for (int a = 0; a < TILE; ++a) result[p * TILE + a] = total(sums[a]);
        }
        result.resize(width);
        return result;
    }

    // A' alpha - ridge * w, which is 0 at the optimum.
    Vector residual(const Vector& alpha, const Vector& w) const {
        Vector result = lift(alpha);
        for (int p = 0; p < width; ++p) result[p] -= ridge[p] * w[p];
        return result;
    }

    // The lower triangle of A' diag(theta) A, in rows of length `panels * TILE`. A `Number` is a
    // double for one task, and otherwise a Real.
    template <class Number>
    std::vector<Number> gram(const Vector& theta) const {
        int stride = panels * TILE;
        std::vector<Number> result(size_t(stride) * stride);
        Real scaled[BLOCK * TILE];
        for (int first = 0; first < rows; first += BLOCK) {
            int size = std::min(BLOCK, rows - first);
            for (int p = 0; p < panels; ++p) {
                const Real* left = panel(p, first);
                for (int i = 0; i < size; ++i)
                    for (int a = 0; a < TILE; ++a)
                        scaled[i * TILE + a] = theta[first + i] * *left++;
                for (int q = 0; q <= p; ++q)
                    add_tile(scaled, panel(q, first), size, &result[(p * stride + q) * TILE]);
            }
        }
        return result;
    }

  private:
    template <class Number>
    void add_tile(const Real* left, const Real* right, int size, Number* tile) const {
        Real sums[TILE][TILE] = {};
        for (int i = 0; i < size; ++i, left += TILE, right += TILE)
            for (int a = 0; a < TILE; ++a)
                for (int b = 0; b < TILE; ++b) sums[a][b] += left[a] * right[b];
        for (int a = 0; a < TILE; ++a)
            for (int b = 0; b < TILE; ++b) add(tile[a * panels * TILE + b], sums[a][b]);
    }
};

struct Point {
    Vector w, alpha;
};
