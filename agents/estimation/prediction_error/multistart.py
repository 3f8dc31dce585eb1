"""The search for the lowest of the cost's local optima, by descents from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.basin_hopping import hop_basins
from agents.estimation.prediction_error.coarse_shortcut import coarsened
from agents.estimation.prediction_error.delay_search import locates_delays, try_neighbouring_delays
from agents.estimation.prediction_error.levenberg_marquardt import (
    FINE_TOLERANCE,
    ROUGH_TOLERANCE,
    LevenbergMarquardt,
    ProposedStep,
)
from agents.estimation.prediction_error.objective import (
    Evaluation,
    NegativeLogPosterior,
    at_known_noise,
)
from agents.estimation.prediction_error.start_points import far_starts, near_starts
from agents.estimation.prediction_error.warm_up import warmed_up
from agents.running.progress import counted
from gym_taskexp.checks import Array, InputError
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Model
from gym_taskexp.trajectory import Trajectory, part

_FAR_STARTS = 16  # are added if the near ones disagree
# Differences of cost, in nats.
_TIE = 5 * ROUGH_TOLERANCE  # which the descents' own inaccuracy could explain
_AGREEMENT = 0.5  # within which two starts count as having reached the same fit
# A descent has joined a known optimum once it is this close in cost, and in each parameter's units.
_JOINED_COST = 2.0
_JOINED_DISTANCE = 0.1
# While so many starts or more have all done equally well, the next first tries their noise levels.
_UNANIMOUS = 2
_MOST_QUICK_STEPS = 15
# Long data try their starts on excerpts, and only the best optima go on to all the rows.
_EXCERPT_ROWS = 3000
_LONGEST_EXCERPT = 1000
_OPTIMA_FOLLOWED = 3


class SearchResult(NamedTuple):
    """The outcome of a search.

    Attributes:
        objective: What was minimised.
        best: The best optimum.
        starts: How many starts there were.
        agreeing: How many of them reached the best optimum, or one about as good.
        optima: Where each start that converged did so, best first.
    """

    objective: NegativeLogPosterior
    best: Evaluation
    starts: int
    agreeing: int
    optima: list[Evaluation]

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def cost_a_reading(self) -> float:
        return self.best.cost / max(self.likelihood.readings, 1)


def multistart(
    likelihood: Likelihood, guess: Array, earlier: Model | None, starts: int
) -> SearchResult:
    """Search from an `earlier` estimate, if there is one, and from `starts` around `guess`."""
    optimiser = LevenbergMarquardt(NegativeLogPosterior(likelihood))
    if starts > 1 and len(likelihood.stacked.outputs) >= 2 * _EXCERPT_ROWS:
        ends = _descend_on_excerpts(optimiser, guess, earlier, starts)
    else:
        ends = _descend_from_starts(optimiser, guess, earlier, starts)
    lowest = min(end.cost for end in ends)
    if not lowest < np.inf:
        raise InputError(
            f"the model gives NaN or inf on the data from each of {len(ends)} starts: check its "
            "equations, the task's start, and the guesses and bounds of its parameters"
        )

    # Where the data cannot choose, as between two time constants that may swap, the guess does.
    expected = guess if earlier is None else earlier.parameters
    tied = [end for end in ends if end.cost <= lowest + _TIE]
    best = min(tied, key=lambda end: squared_distance(likelihood, expected, end))
    if not _mostly_agree(ends):
        best = hop_basins(optimiser, best)
    best = try_neighbouring_delays(optimiser, best)
    best = optimiser.minimise(best, FINE_TOLERANCE)

    agreeing = sum(end.cost < max(best.cost, lowest) + _AGREEMENT for end in ends)
    optima = sorted((end for end in ends if end.is_converged), key=lambda end: end.cost)
    return SearchResult(optimiser.objective, best, len(ends), agreeing, optima)


def single_start(likelihood: Likelihood, values: Array, hops: bool) -> SearchResult:
    """Descend from `values` alone, and then try basin hopping if `hops`."""
    optimiser = LevenbergMarquardt(NegativeLogPosterior(likelihood))
    best = optimiser.minimise(values, FINE_TOLERANCE)
    if hops and best.cost < np.inf:
        best = hop_basins(optimiser, best)
    return SearchResult(optimiser.objective, best, starts=1, agreeing=1, optima=[])


def squared_distance(likelihood: Likelihood, parameters: Array, point: Evaluation) -> float:
    """From `parameters` to those of `point`. One that is not small is compared by factors."""
    here = np.arcsinh(parameters.ravel() / likelihood.knee)
    there = np.arcsinh(point.values[0, likelihood.layout.theta] / likelihood.knee)
    return float(np.sum((there - here) ** 2))


def is_within(
    objective: NegativeLogPosterior, values: Array, centre: Array, reach: float = _JOINED_DISTANCE
) -> bool:
    """Whether each shared parameter in `values` is within `reach` of `centre`, in its unit."""
    units = objective.likelihood.units(centre)[0].clip(1e-300)
    distances = np.abs(values[0] - centre[0]) / units
    return bool((distances[objective.parameters] < reach).all())


def _descend_from_starts(
    optimiser: LevenbergMarquardt, guess: Array, earlier: Model | None, starts: int
) -> list[Evaluation]:
    """Where each start ends. Starts that end together give the same object."""
    likelihood = optimiser.objective.likelihood
    ends: list[Evaluation] = []

    def descend_from(points: Array) -> None:
        for index, parameters in enumerate(counted(list(points), "fitting")):
            end = _quick_descent(optimiser, parameters, ends) if _are_unanimous(ends) else None
            ends.append(end or _descend(optimiser, warmed_up(optimiser, parameters, index), ends))

    if earlier is not None:
        ends.append(optimiser.minimise(likelihood.values(earlier), ROUGH_TOLERANCE))
    descend_from(near_starts(likelihood.dynamics, guess, starts))
    earlier_still_fits = earlier is not None and ends[0].cost < np.inf
    if starts == 1 or earlier_still_fits:
        return ends
    # Starts that miss a dead time all shrink the input's gain to nothing, which is no agreement.
    best = min(ends, key=lambda end: end.cost)
    if not (_mostly_agree(ends) and locates_delays(optimiser.objective, best)):
        descend_from(far_starts(likelihood.dynamics, guess, _FAR_STARTS))
    return ends


def _descend(optimiser: LevenbergMarquardt, values: Array, known: list[Evaluation]) -> Evaluation:
    """Descend to a new optimum, or only until it is plain which `known` one lies ahead."""

    def joined(point: Evaluation) -> Evaluation | None:
        for optimum in known:
            if _is_near(optimiser.objective, point, optimum):
                return optimum
        return None

    end = optimiser.minimise(values, ROUGH_TOLERANCE, lambda point, _: joined(point) is not None)
    return joined(end) or end


def _is_near(objective: NegativeLogPosterior, point: Evaluation, optimum: Evaluation) -> bool:
    is_as_good = optimum.is_converged and optimum.cost <= point.cost < optimum.cost + _JOINED_COST
    return is_as_good and is_within(objective, point.values, optimum.values)


def _are_unanimous(ends: list[Evaluation]) -> bool:
    costs = [end.cost for end in ends if end.is_converged]
    return len(costs) == len(ends) >= _UNANIMOUS and max(costs) < min(costs) + _AGREEMENT


def _quick_descent(
    optimiser: LevenbergMarquardt, parameters: Array, known: list[Evaluation]
) -> Evaluation | None:
    """Descend at the noise levels of the first `known` optimum. None unless that does as well.

    It is not tried if those levels are given, as it would then save nothing.
    """
    optimum = known[0]
    objective = at_known_noise(optimiser.objective.likelihood)
    if len(objective.shared) == len(optimum.gradient):
        return None
    objective = coarsened(objective, optimum.values)
    known_cost = objective.cost(optimum.values)
    values = optimum.values.copy()
    values[:, objective.parameters] = parameters[objective.parameters]
    heads_there = []

    def has_answer(point: Evaluation, step: ProposedStep) -> bool:
        is_no_better = point.cost >= known_cost
        heads_there.append(is_no_better and is_within(objective, step.values, optimum.values))
        return heads_there[-1] or len(heads_there) == _MOST_QUICK_STEPS

    end = LevenbergMarquardt(objective).minimise(values, ROUGH_TOLERANCE, has_answer)
    if any(heads_there):
        return optimum
    is_as_good = end.cost < known_cost + _JOINED_COST
    return _descend(optimiser, end.values, known) if is_as_good else None


def _mostly_agree(ends: list[Evaluation]) -> bool:
    """Whether half of the starts are at the best optimum, or three are and there are few others."""
    costs = np.sort([end.cost for end in ends]).clip(max=1e300)
    agreeing = np.sum(costs < costs[0] + _AGREEMENT)
    other_optima = np.sum(np.diff(costs) > _AGREEMENT)
    return bool(2 * agreeing >= len(ends) or (agreeing >= 3 and other_optima <= 2))


def _descend_on_excerpts(
    optimiser: LevenbergMarquardt, guess: Array, earlier: Model | None, starts: int
) -> list[Evaluation]:
    """As `_descend_from_starts`. A start whose optimum is not followed up gets an infinite cost."""
    likelihood = optimiser.objective.likelihood
    excerpts = likelihood.of(_excerpts(likelihood.runs), guess)
    excerpt_optimiser = LevenbergMarquardt(NegativeLogPosterior(excerpts))
    excerpt_ends = _descend_from_starts(excerpt_optimiser, guess, earlier, starts)

    distinct = sorted(dict.fromkeys(excerpt_ends), key=lambda end: end.cost)
    followed: dict[Evaluation, Evaluation] = {}
    for end in counted(distinct[:_OPTIMA_FOLLOWED], "fitting all rows"):
        values = likelihood.values(excerpts.model_at(end.values))
        followed[end] = _descend(optimiser, values, list(followed.values()))

    best = distinct[0]
    abandoned = replace(followed[best], cost=np.inf, is_converged=False)
    for end in distinct[_OPTIMA_FOLLOWED:]:
        followed[end] = followed[best] if end.cost < best.cost + _AGREEMENT else abandoned
    return [followed[end] for end in excerpt_ends]


def _excerpts(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Stretches from all over the data."""
    stretches = [
        part(run, start, start + _LONGEST_EXCERPT)
        for run in runs
        for start in range(0, len(run), _LONGEST_EXCERPT)
    ]
    count = round(len(stretches) * _EXCERPT_ROWS / sum(map(len, stretches)))
    chosen = np.unique(np.linspace(0, len(stretches) - 1, count).astype(int))
    return [stretches[index] for index in chosen]
