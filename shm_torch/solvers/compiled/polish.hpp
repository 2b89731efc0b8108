// Turn a nearly optimal point into the exact optimum, as in polish.py.
#pragma once

#include "newton.hpp"

constexpr double EXACT = 1e-11, CONVERGED = 1e-6, ROUNDING = 1e-14;  // as in problem.py

// How far a point is from optimal, by the terms of `verify` in problem.py. It only steers the
// search here: `verify` itself has the last word.
inline Real estimate_error(const Problem& problem, const Point& point) {
    int last = problem.width - 1;
    Vector w = point.w, residual = problem.lift(point.alpha);
    if (problem.dual_only) std::copy_n(residual.begin(), last, w.begin());
    for (int p = 0; p <= last; ++p) residual[p] -= problem.ridge[p] * w[p];
    Real stationarity = dot(residual.data(), residual.data(), last), balance = abs(residual[last]);
    Real penalty = dot(w.data(), w.data(), last), bias = abs(w[last]), size = sqrt(penalty);

    Vector margins = problem.margins(w), shortfall(problem.rows);
    Real stretch{}, mass{}, reach{}, gap{}, loss{};
    for (int i = 0; i < problem.rows; ++i) {
        Real alpha = point.alpha[i], length = sqrt(problem.norms[i]);
        Real noise = ROUNDING * (1 + bias + size * length);
        shortfall[i] = 1 - margins[i] - noise;
        Mask nearly_on = (shortfall[i] < CONVERGED) & (2 * alpha < problem.upper[i]);
        stretch = nearly_on ? max(stretch, shortfall[i]) : stretch;
        gap += alpha * max(ZERO, margins[i] - 1 - noise);
        mass += alpha, reach += alpha * length;
    }
    stretch = problem.peak(stretch), mass = problem.total(mass), reach = problem.total(reach);
    for (int i = 0; i < problem.rows; ++i) {
        Real hinge = max(ZERO, shortfall[i] - stretch);
        gap += (problem.upper[i] - point.alpha[i]) * hinge;
        loss += problem.upper[i] * hinge;
    }
    Real objective = penalty / 2 + problem.total(loss);
    gap = problem.total(gap) + stationarity / 2 + bias * balance + stretch * mass;
    double tiny = std::numeric_limits<double>::min();
    Real residuals = max(sqrt(stationarity) / (reach + tiny), balance / (mass + tiny));
    Real error = max(residuals, gap / (objective + tiny));
    return error < INF ? error : all(INF);
}

// The best point so far of each task.
struct Result {
    Point point;
    Vector free;  // 1 for the rows on the margin, with alpha off its bounds
    Real error = all(INF), steps{};

    explicit Result(const Problem& problem)
        : point{Vector(problem.width), Vector(problem.rows)}, free(problem.rows) {}

    Mask open() const { return error > EXACT; }

    void offer(const Problem& problem, const Point& other, const Vector& other_free) {
        Real other_error = estimate_error(problem, other);
        Mask better = open() & (other_error < error);
        assign(better, point.w, other.w);
        assign(better, point.alpha, other.alpha);
        assign(better, free, other_free);
        error = better ? other_error : error;
    }
};

// A projected gradient step. Returns 1 for the free rows, and puts the others at their bounds.
inline Vector guess_face(const Problem& problem, Vector& alpha, const Vector& margins) {
    Real top = problem.largest(alpha), shortest = 1 / problem.mean_norm();
    Vector pushed(problem.rows), depth(problem.rows), free(problem.rows);
    for (int i = 0; i < problem.rows; ++i) {
        Real upper = problem.upper[i];
        pushed[i] = alpha[i] + max(min(upper, top), shortest) * (1 - margins[i]);
        depth[i] = upper > 0 ? min(pushed[i], upper - pushed[i]) : all(-INF);
    }
    // The equality needs a row to act on, so with a bias the deepest row is always free.
    Real deepest = problem.ridge.back() > 0 ? ZERO : problem.largest(depth);
    for (int i = 0; i < problem.rows; ++i) {
        Mask moves = (depth[i] > 0) | (depth[i] == deepest);
        free[i] = count(moves);
        alpha[i] = moves ? alpha[i] : pushed[i] > 0 ? problem.upper[i] : ZERO;
    }
    return free;
}

// The equality can hold a "free" row at a bound. It must not count as free: it would pin b.
inline Vector snap_to_bounds(const Problem& problem, Vector& alpha) {
    Real top = problem.largest(alpha);
    Vector free(problem.rows);
    for (int i = 0; i < problem.rows; ++i) {
        Real upper = problem.upper[i];
        Mask inside = min(alpha[i], upper - alpha[i]) > max(ZERO, 1e-13 * min(upper, top));
        free[i] = count(inside);
        alpha[i] = inside ? alpha[i] : 2 * alpha[i] > upper ? upper : ZERO;
    }
    return free;
}

// Solve on the guessed face. Where the guess was wrong, the solution gives the next one.
inline void polish(const Problem& problem, Point point, int rounds, Result& result) {
    const Vector balanced(problem.width), on_margin(problem.rows, all(1));
    for (int round = 0; round < rounds && any(result.open()); ++round) {
        Vector freedom = guess_face(problem, point.alpha, problem.margins(point.w));
        for (int i = 0; i < problem.rows; ++i) freedom[i] *= problem.upper[i];
        Face(problem, freedom).refine(point, balanced, on_margin, 2);

        Point snapped = point;
        Vector free = snap_to_bounds(problem, snapped.alpha);
        result.steps += count(result.open());
        result.offer(problem, snapped, free);
    }
}
