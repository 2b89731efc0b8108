// A group of tasks, as `Problem` in problem.py, with its matrix A written out.
#pragma once

#include <algorithm>

#include "lanes.hpp"

constexpr int TILE = 3;    // a tile of sums and its operands fit in 16 registers
constexpr int BLOCK = 32;  // this many rows of a tile's columns stay in the first-level cache

struct Problem {
    int rows, width;  // N and D + 1
    int padded;       // `width`, rounded up to whole tiles by columns of 0
    Vector matrix;    // A, row by row
    Vector upper, norms, ridge;
    bool dual_only = false;

    Problem(int rows, int width)
        : rows(rows), width(width), padded((width + TILE - 1) / TILE * TILE),
          matrix(size_t(rows) * padded) {}

    Real* row(int i) { return &matrix[size_t(i) * padded]; }
    const Real* row(int i) const { return &matrix[size_t(i) * padded]; }

    // The typical size of the Hessian's diagonal.
    Real mean_norm() const {
        Real total{};
        for (Real bound : upper) total += bound;
        Real mean = dot(upper, norms) / total;
        return mean > 0 ? mean : all(1);
    }

    // A w
    Vector margins(const Vector& w) const {
        Vector result(rows);
        for (int i = 0; i < rows; ++i) result[i] = dot(row(i), w.data(), width);
        return result;
    }

    // A' alpha
    Vector lift(const Vector& alpha) const {
        Vector result(padded);
        for (int first = 0; first < rows; first += BLOCK)
            for (int p = 0; p < padded; p += TILE) {
                Real sums[TILE] = {};
                for (int i = first; i < std::min(rows, first + BLOCK); ++i)
                    for (int a = 0; a < TILE; ++a) sums[a] += alpha[i] * row(i)[p + a];
                for (int a = 0; a < TILE; ++a) result[p + a] += sums[a];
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

    // The lower triangle of A' diag(theta) A, in rows of length `padded`.
    Vector gram(const Vector& theta) const {
        Vector result(size_t(padded) * padded);
        Real scaled[BLOCK][TILE];
        for (int first = 0; first < rows; first += BLOCK) {
            int size = std::min(BLOCK, rows - first);
            for (int p = 0; p < padded; p += TILE) {
                for (int i = 0; i < size; ++i)
                    for (int a = 0; a < TILE; ++a)
                        scaled[i][a] = theta[first + i] * row(first + i)[p + a];
                for (int q = 0; q <= p; q += TILE)
                    add_tile(scaled, row(first) + q, size, &result[p * padded + q]);
            }
        }
        return result;
    }

  private:
    void add_tile(const Real (*left)[TILE], const Real* right, int size, Real* tile) const {
        Real sums[TILE][TILE] = {};
        for (int i = 0; i < size; ++i, right += padded)
            for (int a = 0; a < TILE; ++a)
                for (int b = 0; b < TILE; ++b) sums[a][b] += left[i][a] * right[b];
        for (int a = 0; a < TILE; ++a)
            for (int b = 0; b < TILE; ++b) tile[a * padded + b] += sums[a][b];
    }
};

struct Point {
    Vector w, alpha;
};
