// The linear systems, as in newton.py.
#pragma once

#include "problem.hpp"

// Solves with diag(ridge) + A' diag(theta) A, as L D L'. A task whose factor fails gets steps of 0.
class NormalSystem {
    int width, stride;
    Vector factor;  // L below the diagonal, and 1 / D on it

    Real* row(int p) { return &factor[p * stride]; }
    const Real* row(int p) const { return &factor[p * stride]; }

  public:
    Mask failed{};

    NormalSystem(const Problem& problem, const Vector& theta, Real damping = all(1))
        : width(problem.width), stride(problem.padded), factor(problem.gram(theta)) {
        // The relative shift keeps the factor alive where rounding has swallowed the ridge.
        Real shift = 1 + 4 * std::numeric_limits<double>::epsilon() * damping;
        Vector scaled(width);  // row p of L D
        for (int p = 0; p < width; ++p) {
            for (int q = 0; q < p; ++q) scaled[q] = row(p)[q], row(p)[q] *= row(q)[q];
            Real diagonal = (row(p)[p] + problem.ridge[p]) * shift;
            Real pivot = diagonal == 0 ? all(1) : diagonal - dot(row(p), scaled.data(), p);
            failed |= ~(pivot > 0);
            row(p)[p] = 1 / pivot;
            for (int below = p + 1; below < width; ++below)
                row(below)[p] -= dot(row(below), row(p), p);
        }
    }

    Vector solve(Vector x) const {
        for (int p = 0; p < width; ++p) x[p] -= dot(row(p), x.data(), p);
        for (int p = 0; p < width; ++p) x[p] *= row(p)[p];
        for (int p = width - 1; p >= 0; --p) {
            Real known = x[p] = failed ? ZERO : x[p];
            for (int q = 0; q < p; ++q) x[q] -= row(p)[q] * known;
        }
        return x;
    }
};

// The KKT equations of a face, on which only the rows of positive `freedom` move:
//
//     ridge * w - A' alpha = stationarity        A w = margin, on those rows
//
// They are singular when rows repeat or outnumber D, so the second gets a small proximal term.
// Iterative refinement then removes its effect.
class Face {
    const Problem& problem;
    Vector theta;
    NormalSystem system;

    static Vector stiffness(const Problem& problem, Vector freedom) {
        Real typical = problem.mean_norm();
        for (int i = 0; i < problem.rows; ++i)
            freedom[i] = min(1e10 / (problem.norms[i] + typical), 1e12 * freedom[i]);
        return freedom;
    }

  public:
    Face(const Problem& problem, const Vector& freedom)
        : problem(problem), theta(stiffness(problem, freedom)), system(problem, theta) {}

    void refine(Point& point, const Vector& stationarity, const Vector& margin, int rounds) const {
        for (int round = 0; round < rounds; ++round) {
            Vector margins = problem.margins(point.w);
            for (int i = 0; i < problem.rows; ++i) margins[i] = margin[i] - margins[i];
            Vector pulled = point.alpha;
            for (int i = 0; i < problem.rows; ++i) pulled[i] += theta[i] * margins[i];
            Vector residual = problem.residual(pulled, point.w);
            for (int p = 0; p < problem.width; ++p) residual[p] += stationarity[p];

            Vector dw = system.solve(residual), dmargins = problem.margins(dw);
            for (int p = 0; p < problem.width; ++p) point.w[p] += dw[p];
            for (int i = 0; i < problem.rows; ++i)
                point.alpha[i] += theta[i] * (margins[i] - dmargins[i]);
        }
    }
};
