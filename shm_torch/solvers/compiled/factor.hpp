// A symmetric matrix as L D L'. A `Number` is a double, or a Real for a matrix in each lane.
#pragma once

#include "lanes.hpp"

template <class Number>
class Factor {
    int size, stride;
    std::vector<Number> entries;  // L below the diagonal, and 1 / D on it

    Number* row(int p) { return &entries[p * stride]; }
    const Number* row(int p) const { return &entries[p * stride]; }

  public:
    Number failures{};  // the pivots that were not positive

    // Of (the lower triangle of `matrix`) + diag(ridge), with that diagonal scaled by `shift`.
    Factor(std::vector<Number> matrix, int stride, const std::vector<Number>& ridge, Number shift)
        : size(ridge.size()), stride(stride), entries(std::move(matrix)) {
        std::vector<Number> scaled(size);  // row p of L D
        for (int p = 0; p < size; ++p) {
            for (int q = 0; q < p; ++q) scaled[q] = row(p)[q], row(p)[q] *= row(q)[q];
            Number diagonal = (row(p)[p] + ridge[p]) * shift;
            Number pivot = diagonal == 0 ? shift : diagonal - dot(row(p), scaled.data(), p);
            failures = pivot > 0 ? failures : failures + 1;
            row(p)[p] = 1 / pivot;
            for (int below = p + 1; below < size; ++below)
                row(below)[p] -= dot(row(below), row(p), p);
        }
    }

    // Gives 0 where the factor has failed.
    std::vector<Number> solve(std::vector<Number> x) const {
        for (int p = 0; p < size; ++p) x[p] -= dot(row(p), x.data(), p);
        for (int p = 0; p < size; ++p) x[p] *= row(p)[p];
        for (int p = size - 1; p >= 0; --p) {
            Number known = x[p] = failures > 0 ? Number{} : x[p];
            for (int q = 0; q < p; ++q) x[q] -= row(p)[q] * known;
        }
        return x;
    }
};
