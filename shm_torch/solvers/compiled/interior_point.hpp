// Mehrotra's predictor-corrector method on alpha / upper, as in interior_point.py.
#pragma once

#include "newton.hpp"

class InteriorPoint {
    static constexpr double MAX_DAMPING = 1e4;

    struct Row {
        Real low, high;       // the distances of alpha / upper from 0 and from 1
        Real surplus, hinge;  // their multipliers
        Real barrier;         // the row's share of the gap on the central path
    };
    struct Reciprocals {
        Real low, high, surplus, hinge;
        Real theta;  // of the row's curvature
    };
    struct Change {
        Real low{}, surplus{}, hinge{};  // `high` moves against `low`
    };
    struct Direction {
        Vector w, margins;
        Real dual, primal;  // the largest relative falls of a distance and of a multiplier
    };

    const Problem& problem;
    std::vector<Row> rows;
    std::vector<Reciprocals> reciprocals;
    std::vector<Change> changes;
    Real total_barrier{}, damping = all(1);

  public:
    Vector w, margins;
    Real steps{};

    explicit InteriorPoint(const Problem& problem)
        : problem(problem), reciprocals(problem.rows), changes(problem.rows), w(problem.width),
          margins(problem.rows) {
        Real total{}, present{};
        for (Real upper : problem.upper) total += upper, present += count(upper > 0);
        Real typical = problem.total(total) / problem.total(present);
        rows.reserve(problem.rows);
        for (Real upper : problem.upper) {
            // Light rows get the barrier of a typical row. With less, they would block every step.
            Real barrier = upper > 0 ? max(typical / upper, all(1)) : all(1);
            rows.push_back({all(0.5), all(0.5), barrier, barrier + 1, barrier});
            total_barrier += upper * barrier;
        }
        total_barrier = problem.total(total_barrier);
    }

    Vector alpha() const {
        Vector result = problem.upper;
        for (int i = 0; i < problem.rows; ++i) result[i] *= rows[i].low;
        return result;
    }

    // Step the `running` tasks until their relative gap is under `tolerance`. `bold` steps go
    // nearer to the bounds, and alpha and w each as far as it can. That saves steps, but can stall.
    void advance(Mask running, double tolerance, int max_steps, bool bold) {
        for (int taken = 0; taken < max_steps; ++taken) {
            Real gap{}, loss{};
            for (int i = 0; i < problem.rows; ++i) {
                const Row& row = rows[i];
                gap += problem.upper[i] * (row.low * row.surplus + row.high * row.hinge);
                loss += problem.upper[i] * row.hinge;
            }
            gap = problem.total(gap);
            Real objective = dot(w.data(), w.data(), problem.width - 1) / 2 + problem.total(loss);
            running &= (gap > tolerance * objective) & (damping < MAX_DAMPING);
            if (!any(running)) return;
            step(running, gap, bold);
        }
    }

  private:
    void step(Mask running, Real gap, bool bold) {
        NormalSystem system(problem, linearise(), damping);

        // The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
        std::fill(changes.begin(), changes.end(), Change{});
        Direction trial = direction(system, ZERO, bold);
        Real progress = gap_after(length(trial.dual, 1), length(trial.primal, 1)) / gap;
        Real aim = progress * progress * progress * gap / (2 * total_barrier);
        Direction move = direction(system, aim, bold);

        double share = bold ? 0.998 : 0.99;
        Mask failed = system.failed();
        take(move, length(move.dual, share), length(move.primal, share), running & ~failed);
        damping = (running & failed) ? 8 * damping : damping;
        steps += count(running);
    }

    // Sets `reciprocals`, and returns the rows' weights in the normal equations.
    Vector linearise() {
        Vector weights(problem.rows);
        for (int i = 0; i < problem.rows; ++i) {
            auto [low, high, surplus, hinge, barrier] = rows[i];
            Real distances = 1 / (low * high), multipliers = 1 / (surplus * hinge);
            Real theta = low * high / (surplus * high + hinge * low);
            reciprocals[i] = {high * distances, low * distances, hinge * multipliers,
                              surplus * multipliers, theta};
            weights[i] = problem.upper[i] * theta;
        }
        return weights;
    }

    // Newton's step towards distance * multiplier = aim * barrier. `changes` holds the step whose
    // second-order term is to be corrected, and gets the new one.
    Direction direction(const NormalSystem& system, Real aim, bool bold) {
        Vector pulled(problem.rows);
        for (int i = 0; i < problem.rows; ++i) {
            Change& change = changes[i];
            Real centre = aim * rows[i].barrier;
            change.surplus = (centre - change.low * change.surplus) * reciprocals[i].low;
            change.hinge = (centre + change.low * change.hinge) * reciprocals[i].high;
            change.low = reciprocals[i].theta * (1 - margins[i] + change.surplus - change.hinge);
            pulled[i] = problem.upper[i] * (rows[i].low + change.low);
        }
        Vector dw = system.solve(problem.residual(pulled, w)), dmargins = problem.margins(dw);
        Real dual{}, primal{};
        for (int i = 0; i < problem.rows; ++i) {
            Change& change = changes[i];
            const Reciprocals& over = reciprocals[i];
            change.low -= over.theta * dmargins[i];
            change.surplus -= rows[i].surplus * (1 + change.low * over.low);
            change.hinge -= rows[i].hinge * (1 - change.low * over.high);
            dual = max(dual, max(-change.low * over.low, change.low * over.high));
            primal = max(primal, -min(change.surplus * over.surplus, change.hinge * over.hinge));
        }
        if (!bold) dual = primal = max(dual, primal);
        return {std::move(dw), std::move(dmargins), problem.peak(dual), problem.peak(primal)};
    }

    // The length, at most 1, that covers `share` of the way to the nearest bound.
    static Real length(Real fall, double share) { return share / max(fall, all(share)); }

    Row moved(int i, Real dual, Real primal) const {
        const Row& row = rows[i];
        const Change& change = changes[i];
        return {row.low + dual * change.low, row.high - dual * change.low,
                row.surplus + primal * change.surplus, row.hinge + primal * change.hinge,
                row.barrier};
    }

    Real gap_after(Real dual, Real primal) const {
        Real gap{};
        for (int i = 0; i < problem.rows; ++i) {
            Row row = moved(i, dual, primal);
            gap += problem.upper[i] * (row.low * row.surplus + row.high * row.hinge);
        }
        return problem.total(gap);
    }

    void take(const Direction& move, Real dual, Real primal, Mask moving) {
        for (int p = 0; p < problem.width; ++p) w[p] = moving ? w[p] + primal * move.w[p] : w[p];
        for (int i = 0; i < problem.rows; ++i) {
            Row &row = rows[i], next = moved(i, dual, primal);
            row.low = moving ? next.low : row.low;
            row.high = moving ? next.high : row.high;
            row.surplus = moving ? next.surplus : row.surplus;
            row.hinge = moving ? next.hinge : row.hinge;
            margins[i] = moving ? margins[i] + primal * move.margins[i] : margins[i];
        }
    }
};
