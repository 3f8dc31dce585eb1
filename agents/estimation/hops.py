"""Ways off a local peak that move one or two parameters, and keep what is right in the others."""

from __future__ import annotations

import numpy as np

from agents.estimation.fisher_scoring import Descent, Optimum
from gym_taskexp.checks import Array

_TOLERANCE, _WORTHWHILE = 1e-2, 1.0  # nats
_SWEEPS, _HOPS = 4, 300
_MOST_DELAYS = 64


def hopped(descent: Descent, best: Optimum) -> Optimum:
    """Random hops of neighbouring parameters, for a likelihood on which the starts disagree.

    Where parts of a model have basins of their own, a start that moves all of them is seldom right
    in each.
    """
    dynamics, rng = descent.likelihood.dynamics, np.random.default_rng(len(best.terms.cost))
    free = descent.shared[descent.shared < dynamics.size]
    pairs = np.array([free[i : i + 2] for i in range(max(len(free) - 1, 1))])
    for _ in range(_SWEEPS * bool(len(free))):
        values, cost, information = best.values, best.cost, np.zeros(dynamics.size)
        units = descent.likelihood.units(values)[0, free]
        information[free] = (
            np.diag(best.terms.shared)[: len(free)] * (dynamics.spread[free] / units) ** 2
        )
        # A part that fitted badly tends to have fled to where it has no effect, so look there most.
        weights = information[pairs].clip(1).max(axis=1) ** -0.5
        for pair in rng.choice(pairs, _HOPS, p=weights / weights.sum()):
            # Most hops leave the basin, and some only its ripples.
            is_far, trial = rng.random() < 0.75, values.copy()
            centre = (descent.guess if is_far else values[0])[pair]
            reach = dynamics.spread[pair] * (1.3 if is_far else 0.3 * rng.random())
            trial[:, pair] = rng.normal(centre, reach).clip(descent.low[pair], descent.high[pair])
            if (found := descent.assess(trial, False).cost) < cost:
                values, cost = trial, found
        before = best
        if cost < best.cost:
            best = min(best, descent.minimise(values, _TOLERANCE), key=lambda peak: peak.cost)
        if best.cost > before.cost - _WORTHWHILE:
            break
    return best


def with_scanned_delays(descent: Descent, values: Array) -> Array:
    """`values` with the best whole delays, whose peaks are one step wide under white inputs."""
    for index in np.intersect1d(descent.likelihood.dynamics.delays.named, descent.shared):
        low, high = descent.low[index], descent.high[index]
        delays = np.unique(np.linspace(low, high, _MOST_DELAYS).round().clip(low, high))
        trials = [np.where(np.arange(values.shape[1]) == index, d, values) for d in delays]
        values = min(trials, key=lambda trial: descent.assess(trial, False).cost)
    return values


def with_best_delays(descent: Descent, best: Optimum) -> Optimum:
    """The likelihood has a kink at each whole delay, so the steps on either side are tried too."""
    for index in np.intersect1d(descent.likelihood.dynamics.delays.named, descent.shared):
        for side in (-1, 1):
            while True:
                values = best.values.copy()
                moved = np.floor(values[0, index] + 0.5) + 0.6 * side
                values[:, index] = np.clip(moved, descent.low[index], descent.high[index])
                found = descent.minimise(values, _TOLERANCE)
                if not found.cost < best.cost - _TOLERANCE:
                    break
                best = found
    return best
