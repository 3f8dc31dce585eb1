"""Minimises the negative log-posterior by damped Newton steps on the Fisher information.

Each run's own values are eliminated before a step is solved, so time is linear in the runs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.forward_pass import Terms
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.numerics.linalg import solve_damped

_ITERATIONS, _PATIENCE = 200, 10
_LEAST_DAMPING = 1e-8
# A step multiplies a parameter that keeps its sign by at most e to this power, and a variance by
# a factor in this range.
_LONGEST_STEP = 1.5
_VARIANCE_FACTORS = (0.03, 1000.0)
_IDLE = 1e-5
_NOISE_FLOOR = 1e-7  # of each state's scale
# Where the model has no value the filter holds the state, which must not pay.
_LOST_ROW_COST = 5.0


class Optimum(NamedTuple):
    values: Array
    cost: float
    terms: Terms
    is_converged: bool


class Descent:
    """Over the `shared` values, and those that each run has for its `own`."""

    def __init__(self, likelihood: Likelihood, shared: Array, own: Array) -> None:
        self.likelihood, self.shared, self.own = likelihood, shared, own
        dynamics, width = likelihood.dynamics, likelihood.earlier.stop
        self.guess, self.precision = np.zeros((2, width))
        self.low, self.high = np.full(width, -np.inf), np.full(width, np.inf)
        theta, (guess, precision, _) = likelihood.theta, dynamics.belief
        self.guess[theta], self.precision[theta] = guess.ravel(), precision.ravel()
        self.low[theta], self.high[theta] = dynamics.low, dynamics.high
        self.low[likelihood.noise] = (_NOISE_FLOOR * likelihood.scales.states) ** 2
        self.low[likelihood.sensor] = likelihood.sensor_floor
        self.is_variance = np.zeros(width, dtype=bool)
        self.is_variance[likelihood.noise.start : likelihood.sensor.stop] = True
        self.keeps_sign, self.knee = np.zeros(width, dtype=bool), np.ones(width)
        self.keeps_sign[theta], self.knee[theta] = likelihood.keeps_sign, likelihood.knee

    def assess(self, values: Array, with_slopes: bool = True) -> Optimum:
        """The cost at `values` and its derivatives, with the prior's."""
        shared, own = (self.shared, self.own) if with_slopes else (self.shared[:0], self.own[:0])
        terms = self.likelihood.terms(values, shared, own)
        cost = terms.cost.sum() + _LOST_ROW_COST * terms.lost.sum()
        if 2 * terms.lost.sum() > len(self.likelihood.record.outputs):
            cost = np.inf
        if self.precision.any():
            gaps, units, count = values - self.guess, self.likelihood.units(values), len(shared)
            squares = self.precision * gaps**2 / 2
            cost += squares[0, self.shared].sum() + squares[:, self.own].sum()
            slopes, bends = self.precision * gaps * units, self.precision * units**2
            terms.gradient[0, :count] += slopes[0, shared]
            terms.gradient[:, count:] += slopes[:, own]
            terms.shared[range(count), range(count)] += bends[0, shared]
            terms.own[:, range(len(own)), range(count, count + len(own))] += bends[:, own]
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(
                cost + terms.gradient.sum() + terms.shared.sum() + terms.own.sum()
            )
        return Optimum(values, float(cost) if is_finite else np.inf, terms, False)

    def minimise(
        self, values: Array, tolerance: float, give_up: Callable[[Optimum], bool] = lambda _: False
    ) -> Optimum:
        """Until a step promises less than `tolerance`, in nats, or `give_up` says so."""
        now, damping, has_failed = self.assess(values), 1e-3, False
        costs = [np.inf] * _PATIENCE
        for _ in range(_ITERATIONS if now.cost < np.inf else 0):
            trial, promise = self.step(now, damping)
            if promise < tolerance and not has_failed and damping > _LEAST_DAMPING:
                trial, promise = self.step(now, damping := _LEAST_DAMPING)
            found = self.assess(trial) if promise > 1e-6 * tolerance else now
            costs.append(now.cost)
            # The second test ends a crawl along a curved valley that the data leave open.
            if not promise >= tolerance or costs[-_PATIENCE] - now.cost < tolerance:
                return (found if found.cost < now.cost else now)._replace(is_converged=True)
            kept = (now.cost - found.cost) / promise
            if kept > 0:
                now, damping = (
                    found,
                    max(damping * (0.1 if kept > 0.6 else 1 if kept > 0.25 else 4), _LEAST_DAMPING),
                )
                if give_up(now):
                    break
            else:
                damping = max(10 * damping, 1e-5)
            has_failed = kept <= 0.25 or (has_failed and promise < 10 * tolerance)
        return now

    def step(self, now: Optimum, damping: float) -> tuple[Array, float]:
        """The values after a step, and the fall in cost that the quadratic expects of it."""
        terms, count, units = now.terms, len(self.shared), self.likelihood.units(now.values)
        least, most = (self._distance(now.values, bound, units) for bound in (self.low, self.high))
        cross, block = terms.own[:, :, :count], terms.own[:, :, count:]
        slope, own_slope = terms.gradient[:, :count].sum(axis=0), terms.gradient[:, count:]
        is_loose = np.where(own_slope > 0, least[:, self.own] < 0, most[:, self.own] > 0)[
            :, :, None
        ]
        right = np.concatenate([cross, own_slope[:, :, None]], axis=2) * is_loose
        answers = solve_damped(block * is_loose * is_loose.swapaxes(1, 2), right, damping)
        taken = np.einsum("ros,rot->st", right, answers)
        curvature = terms.shared - taken[:count, :count] + np.diag(damping * np.diag(terms.shared))
        # The constant stills a value that has no effect, whose derivatives are rounding errors.
        curvature += 1e-9 * np.eye(count)
        slope -= taken[:count, count]
        # A variance with next to no effect may not shrink, or its slope would be lost in rounding.
        is_idle = self.is_variance[self.shared] & (np.diag(terms.shared) < _IDLE)
        step = _boxed_newton(
            curvature, slope, least[0, self.shared] * ~is_idle, most[0, self.shared]
        )
        moves = np.zeros_like(now.values)
        moves[:, self.shared], moves[:, self.own] = step, -answers @ np.append(step, 1.0)
        promise = taken[count, count] / 2 - step @ (slope + curvature @ step / 2)
        return self._moved(now.values, moves.clip(least, most), units), float(promise)

    def _distance(self, values: Array, bound: Array, units: Array) -> Array:
        """The longest step toward `bound`."""
        with np.errstate(all="ignore"):
            straight = np.nan_to_num((bound - values) / units, posinf=np.inf, neginf=-np.inf)
        bent = np.arcsinh(bound / self.knee) - np.arcsinh(values / self.knee)
        straight = np.where(
            self.is_variance, straight.clip(*np.subtract(_VARIANCE_FACTORS, 1)), straight
        )
        return np.where(self.keeps_sign, bent.clip(-_LONGEST_STEP, _LONGEST_STEP), straight)

    def _moved(self, values: Array, moves: Array, units: Array) -> Array:
        bent = self.knee * np.sinh(np.arcsinh(values / self.knee) + moves * self.keeps_sign)
        moved = np.where(self.keeps_sign, bent, values + moves * units)
        for bound in (self.low, self.high):  # so that a step to a bound lands on it
            moved = np.where(np.abs(moved - bound) < 1e-12 * units, bound, moved)
        varied = np.concatenate([self.shared, self.own])
        result = values.copy()
        result[:, varied] = np.where(moves == 0, values, moved.clip(self.low, self.high))[:, varied]
        return result


def _boxed_newton(curvature: Array, slope: Array, least: Array, most: Array) -> Array:
    """Follows Newton's step until it meets the box, holds that entry there, and goes on."""
    step, is_loose = np.zeros(len(slope)), np.where(slope > 0, least < 0, most > 0)
    while is_loose.any():
        move, pull = np.zeros(len(slope)), (slope + curvature @ step)[is_loose, None]
        move[is_loose] = -solve_damped(curvature[is_loose][:, is_loose], pull, 1e-12)[:, 0]
        with np.errstate(all="ignore"):
            shares = np.where(move == 0, np.inf, (np.where(move > 0, most, least) - step) / move)
        first = shares.argmin()
        step += min(shares[first], 1.0) * move
        if not shares[first] < 1:
            break
        is_loose[first] = False
    return step
