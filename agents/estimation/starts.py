"""The search for the likelihood's highest peak, from several starts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from agents.estimation.fisher_scoring import Descent, Optimum
from agents.estimation.hops import hopped, with_best_delays, with_scanned_delays
from agents.running.progress import counted
from gym_taskexp.checks import Array, InputError
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.trajectory import Trajectory, part

STARTS = 8
_MORE_STARTS = 16  # if fewer than half of the first agree
# In nats: how far a start is followed, how far the best, and how close two peaks are equally high.
_ROUGH, _FINE, _LEVEL = 1e-2, 1e-4, 0.5
# Long data try their starts on this many rows, and follow so many of the peaks on all.
_EXCERPT_ROWS, _FOLLOWED = 3000, 3


class Search(NamedTuple):
    """The best peak of `likelihood`, and the others that the starts reached, best first."""

    likelihood: Likelihood
    best: Optimum
    starts: int
    agreeing: int
    rivals: list[Optimum]


def search(likelihood: Likelihood, first: Array, earlier: Model | None, starts: int) -> Search:
    """From an `earlier` estimate, from the parameters `first`, and from others around those."""
    return _quickly(
        likelihood,
        likelihood.values(Model(first, np.zeros(1))),
        lambda: _search(likelihood, first, earlier, starts),
    )


def _quickly(likelihood: Likelihood, values: Array, find: Callable[[], Search]) -> Search:
    """As an affine model if it looks like one at `values`, and proves one along the fitted path."""
    if likelihood.try_affine(values):
        found = find()
        if found.best.cost < np.inf and likelihood.try_affine(found.best.values):
            return found
        likelihood.is_affine = False
    return find()


def _search(likelihood: Likelihood, first: Array, earlier: Model | None, starts: int) -> Search:
    descent = descent_of(likelihood)
    if starts == 1 or len(likelihood.record.outputs) < 2 * _EXCERPT_ROWS:
        found = _peaks(descent, first, earlier, starts)
    else:
        short = likelihood.of(_excerpts(likelihood.runs), first)
        short.is_affine = likelihood.is_affine
        found = _on_all_rows(descent, short, _peaks(descent_of(short), first, earlier, starts))
    lowest = min(optimum.cost for optimum in found)
    # Where the data cannot choose, as between two time constants that may swap, the guess does.
    equals = [optimum for optimum in found if optimum.cost <= lowest + 5 * _ROUGH]
    expected = first if earlier is None else earlier.parameters
    best = min(equals, key=functools.partial(distance, likelihood, expected))
    if not best.cost < np.inf:
        raise InputError(
            f"the model gives NaN or inf on the data from each of {len(found)} starts: check its "
            "equations, the task's start, and the guesses and bounds of its parameters"
        )
    if not _mostly_agree(found):
        best = hopped(descent, best)
    best = descent.minimise(with_best_delays(descent, best).values, _FINE)
    rivals = sorted((o for o in found if o.is_converged), key=lambda optimum: optimum.cost)
    agreeing = sum(optimum.cost < max(best.cost, lowest) + _LEVEL for optimum in found)
    return Search(likelihood, best, len(found), agreeing, rivals)


def _peaks(descent: Descent, first: Array, earlier: Model | None, starts: int) -> list[Optimum]:
    """Where each start ends. Starts that end together give the same object."""
    likelihood, found = descent.likelihood, []
    if earlier is not None:
        found.append(descent.minimise(likelihood.values(earlier), _ROUGH))
    for count, width in ((starts, 1.0), (_MORE_STARTS * (starts > 1), 2.0)):
        points = list(start_points(likelihood.dynamics, first, count, width))
        for index, parameters in enumerate(counted(points, "fitting")):
            found.append(_climb(descent, parameters, index, found))
        if _mostly_agree(found) or (earlier is not None and found[0].cost < np.inf):
            break
    return found


def _mostly_agree(found: list[Optimum]) -> bool:
    """Half of the starts are at the best peak, or three are and there is hardly another."""
    costs = np.sort([optimum.cost for optimum in found]).clip(max=1e300)
    agreeing, others = np.sum(costs < costs[0] + _LEVEL), np.sum(np.diff(costs) > _LEVEL)
    return bool(2 * agreeing >= len(found) or (agreeing >= 3 and others <= 2))


def _excerpts(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Stretches from all over the data, on which to try the starts."""
    longest = _EXCERPT_ROWS // 3
    parts = [part(run, i, i + longest) for run in runs for i in range(0, len(run), longest)]
    count = round(len(parts) * _EXCERPT_ROWS / sum(map(len, parts)))
    return [parts[i] for i in np.unique(np.linspace(0, len(parts) - 1, count).astype(int))]


def _on_all_rows(descent: Descent, short: Likelihood, peaks: list[Optimum]) -> list[Optimum]:
    """Follows the highest `peaks` of the excerpts on. The starts of the others count as lost."""
    distinct = sorted({id(peak): peak for peak in peaks}.values(), key=lambda peak: peak.cost)
    followed: dict[int, Optimum] = {}
    for peak in counted(distinct[:_FOLLOWED], "fitting all rows"):
        values = descent.likelihood.values(short.model_at(peak.values))
        known = list(followed.values())
        optimum = descent.minimise(values, _ROUGH, functools.partial(_has_met, descent, known))
        followed[id(peak)] = next((o for o in known if _has_met(descent, [o], optimum)), optimum)
    lost = optimum._replace(cost=np.inf, is_converged=False)
    rest = [
        followed[id(distinct[0])] if p.cost < distinct[0].cost + _LEVEL else lost for p in peaks
    ]
    return [followed.get(id(peak), other) for peak, other in zip(peaks, rest, strict=True)]


def refined(likelihood: Likelihood, values: Array, hops: bool) -> Search:
    """From `values` alone, which an earlier search found on part of the data."""
    descent = descent_of(likelihood)

    def find() -> Search:
        best = descent.minimise(values, _FINE)
        return Search(
            likelihood, hopped(descent, best) if hops and best.cost < np.inf else best, 1, 1, []
        )

    return _quickly(likelihood, values, find)


def descent_of(likelihood: Likelihood) -> Descent:
    """With too few readings to measure the noise, it stays at its first guess."""
    can_measure = spare_readings(likelihood) > 2 * likelihood.compiled.output_dim
    return Descent(likelihood, *likelihood.unknowns(can_measure))


def spare_readings(likelihood: Likelihood) -> int:
    """Those beyond one for each unknown of the model and of the runs."""
    shared, own = likelihood.unknowns(with_noise=False)
    is_start = own >= likelihood.first.start
    each = np.sum(~is_start) * len(likelihood.runs) + is_start.sum() * np.sum(~likelihood.anchored)
    return likelihood.readings - len(shared) - int(each)


def start_points(dynamics: Dynamics, first: Array, count: int, width: float) -> Iterator[Array]:
    """`first`, then a Latin hypercube around it: in factors where a parameter keeps its sign."""
    rng, (low, high), first = (
        np.random.default_rng(count),
        (dynamics.low, dynamics.high),
        first.ravel(),
    )
    others, is_free = count - (width == 1), dynamics.belief.free.ravel()
    if others < count:
        yield first
    shares = (rng.permuted(np.tile(np.arange(others), (len(first), 1)), axis=1).T + 0.5) / max(
        others, 1
    )
    has_prior = dynamics.belief.precision.ravel() > 0
    keeps_sign = ((low >= 0) | (high <= 0)) & (first != 0) & ~has_prior
    for index, (share, z) in enumerate(zip(shares, width * ndtri(shares), strict=True)):
        near = np.where(
            keeps_sign, first * np.exp(z), first + np.where(has_prior, 1, 2) * dynamics.spread * z
        )
        # What falls outside is put between `first` and that bound, and so not all on the bound.
        bound = near.clip(low, high)
        inside = np.where(
            near == bound, near, first + (bound - first) * (0.1 + 1.7 * np.abs(share - 0.5))
        )
        if width > 1 and index % 2:  # the guess may be far out, and the bounds all there is
            with np.errstate(all="ignore"):
                across = np.where(low > 0, low * (high / low) ** share, low + (high - low) * share)
            inside = np.where(np.isfinite(across) & ~has_prior, across, inside)
        yield np.where(is_free, inside, first)


def _climb(descent: Descent, parameters: Array, index: int, found: list[Optimum]) -> Optimum:
    """Starts with a filter that leans on the readings, which is forgiving of a poor model."""
    likelihood = descent.likelihood
    dynamics, scales = likelihood.dynamics, likelihood.scales
    trust = (0.1, 0.003)[index % 2]
    noise, sensor = trust * scales.states**2, 0.3 * scales.outputs**2
    known, known_sensor = dynamics.known_noise, dynamics.known_sensor_noise
    sensor = sensor if known_sensor is None else known_sensor
    values = likelihood.values(Model(parameters, noise if known is None else known, sensor))
    if index % 4 < 2:
        values = with_scanned_delays(descent, values)
    if known is not None and index % 2 and not dynamics.is_state_measured:
        values[:, likelihood.noise] = np.maximum(known, noise)
        values = descent.minimise(values, 100 * _ROUGH).values
        values[:, likelihood.noise] = known
    if index % 4 in (0, 3):  # a wrong model would drive a hidden first state far astray
        own = descent.own[descent.own < likelihood.first.start]
        if len(own) < len(descent.own) and not dynamics.reads_state:
            values = Descent(likelihood, descent.shared, own).minimise(values, 1e3 * _ROUGH).values
    optimum = descent.minimise(values, _ROUGH, functools.partial(_has_met, descent, found))
    return next((o for o in found if _has_met(descent, [o], optimum)), optimum)


def distance(likelihood: Likelihood, parameters: Array, optimum: Optimum) -> float:
    """Squared, and in factors for a parameter that is not small beside its usual size."""
    knee = likelihood.knee
    ends = (np.arcsinh(x / knee) for x in (optimum.values[0, likelihood.theta], parameters.ravel()))
    return float(np.sum(np.subtract(*ends) ** 2))


def _has_met(descent: Descent, found: list[Optimum], now: Optimum) -> bool:
    """Whether `now` is on a peak that is known, within a standard error or two of its top."""
    for peak in found:
        if peak.is_converged and peak.cost <= now.cost < peak.cost + 2:
            gap = ((now.values - peak.values) / descent.likelihood.units(peak.values).clip(1e-300))[
                0
            ]
            if (
                np.abs(gap[descent.shared[descent.shared < descent.likelihood.theta.stop]]) < 0.1
            ).all():
                return True
    return False
