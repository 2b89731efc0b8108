// The stages of a solve, as in lowrank.py, but all in float64.
#pragma once

#include "interior_point.hpp"
#include "polish.hpp"

constexpr double FIRST_GAP = 1e-5;  // the relative gap at which most tasks' active set shows
constexpr double LAST_GAP = 1e-13;
constexpr int POLISH_ROUNDS = 4;

// Where the optimum is degenerate, the interior point can be better than its polish.
inline void offer_interior(const Problem& problem, Point point, Result& result) {
    Vector margins = problem.margins(point.w), guessed = point.alpha, freedom(problem.rows);
    Vector free = guess_face(problem, guessed, margins);
    auto offer = [&] {
        for (int i = 0; i < problem.rows; ++i)
            point.alpha[i] = min(max(point.alpha[i], ZERO), problem.upper[i]);
        result.offer(problem, point, free);
    };
    offer();

    // The last steps are too stiff to see the ridge. Restore w = F' alpha without moving a margin.
    for (int i = 0; i < problem.rows; ++i)
        freedom[i] = 1e-3 * min(point.alpha[i], problem.upper[i] - point.alpha[i]);
    Face(problem, freedom).refine(point, Vector(problem.width), margins, 2);
    offer();
}

inline void finish(const Problem& problem, InteriorPoint& path, int max_steps, Result& result) {
    path.advance(result.open(), LAST_GAP, max_steps, /*bold=*/false);
    polish(problem, {path.w, path.alpha()}, POLISH_ROUNDS, result);
    if (any(result.open())) offer_interior(problem, {path.w, path.alpha()}, result);
    result.steps += path.steps;
}

// Bold steps find the active set of most tasks. The rest go on with care, and the few that the
// bold steps have led astray start again.
inline Result solve(const Problem& problem) {
    Result result(problem);
    InteriorPoint path(problem);
    path.advance(result.open(), FIRST_GAP, 30, /*bold=*/true);
    polish(problem, {path.w, path.alpha()}, POLISH_ROUNDS, result);
    finish(problem, path, 40, result);
    if (any(result.open())) {
        InteriorPoint again(problem);
        finish(problem, again, 200, result);
    }
    return result;
}

// As `solve_face` in newton.py. `freedom` is `upper` on the free rows, and 0 on the others.
inline Point solve_face(const Problem& problem, const Vector& freedom, const Vector& stationarity,
                        const Vector& margin) {
    Point point{Vector(problem.width), Vector(problem.rows)};
    Face(problem, freedom).refine(point, stationarity, margin, 3);
    return point;
}
