// The linear systems, as in newton.py.
#pragma once

#include <optional>

#include "factor.hpp"
#include "problem.hpp"

// Solves with diag(ridge) + A' diag(theta) A. A task whose factor fails gets steps of 0.
class NormalSystem {
    std::optional<Factor<Real>> each;
    std::optional<Factor<double>> shared;  // if the lanes hold one task

    static std::vector<double> first_lane(const Vector& values) {
        std::vector<double> result(values.size());
        for (size_t p = 0; p < values.size(); ++p) result[p] = values[p][0];
        return result;
    }

  public:
    NormalSystem(const Problem& problem, const Vector& theta, Real damping = all(1)) {
        // The relative shift keeps the factor alive where rounding has swallowed the ridge.
        Real shift = 1 + 4 * std::numeric_limits<double>::epsilon() * damping;
        int stride = problem.panels * TILE;
        if (problem.one_task)
            shared.emplace(problem.gram<double>(theta), stride, first_lane(problem.ridge),
                           double(shift[0]));
        else
            each.emplace(problem.gram<Real>(theta), stride, problem.ridge, shift);
    }

    Mask failed() const { return (each ? each->failures : all(shared->failures)) > 0; }

    Vector solve(Vector x) const {
        if (each) return each->solve(std::move(x));
        std::vector<double> solved = shared->solve(first_lane(x));
        std::transform(solved.begin(), solved.end(), x.begin(), all);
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
