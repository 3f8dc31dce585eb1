"""Searches that a known fit makes short, for runs that are an edit or a part of its own.

The checks on a log try many edits of it, and validation fits a part. A whole search for each would
cost ten times the fit itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.estimation.prediction_error.coarse_shortcut import coarsened
from agents.estimation.prediction_error.delay_search import scan_delays
from agents.estimation.prediction_error.levenberg_marquardt import (
    FINE_TOLERANCE,
    ROUGH_TOLERANCE,
    LevenbergMarquardt,
    ProposedStep,
)
from agents.estimation.prediction_error.multistart import SearchResult, is_within
from agents.estimation.prediction_error.objective import (
    Evaluation,
    NegativeLogPosterior,
    at_known_noise,
)
from agents.estimation.prediction_error.start_points import near_starts
from agents.estimation.prediction_error.warm_up import warmed_up
from agents.running.progress import counted
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.trajectory import Trajectory

# Evidence of a fault counts from several nats, so a trial's descent may leave this much ungained.
_TRIAL_TOLERANCE = 0.5
# A parameter that is on its way back from a bound gains little at first, but takes long steps.
_SHORT_STEP = 0.5


def trial_descent(objective: NegativeLogPosterior, values: Array) -> Evaluation:
    """Descend from `values` only as far as a comparison of fits needs."""

    def descend(chosen: NegativeLogPosterior, start: Array) -> Evaluation:
        return LevenbergMarquardt(chosen).minimise(
            start, ROUGH_TOLERANCE, lambda point, step: _is_nearly_done(objective, point, step)
        )

    rough = coarsened(objective, values)
    end = descend(rough, scan_delays(rough, values))
    # Once the noise levels have fallen, the coarse step's error may show.
    has_noise = len(objective.parameters) < len(objective.shared)
    if rough is not objective and has_noise and coarsened(objective, end.values) is objective:
        end = descend(objective, end.values)
    return replace(end, is_converged=True)


def trial_search(
    likelihood: Likelihood, values: Array, known: SearchResult, holds_noise: bool
) -> SearchResult:
    """A trial's descent. What the `known` search found of other optima is taken to hold still."""
    objective = at_known_noise(likelihood) if holds_noise else NegativeLogPosterior(likelihood)
    best = trial_descent(objective, values)
    rivals = [
        replace(optimum, cost=optimum.cost - known.best.cost + best.cost)
        for optimum in known.optima
        if not is_within(objective, optimum.values, known.best.values)
    ]
    return SearchResult(objective, best, known.starts, known.agreeing, rivals)


def first_as_good(
    objective: NegativeLogPosterior, guess: Array, starts: int, known: Evaluation
) -> SearchResult:
    """The first optimum from the starts that is as good as a `known` point, or else that one.

    So what the data leave open owes nothing to that point, which may have come from other data.
    """
    rough = LevenbergMarquardt(coarsened(objective, known.values))
    points = near_starts(objective.likelihood.dynamics, guess, starts)
    ends = (
        rough.minimise(warmed_up(rough, parameters, index), ROUGH_TOLERANCE).values
        for index, parameters in enumerate(counted(list(points), "fitting"))
    )
    highest_cost = objective.cost(known.values) + _TRIAL_TOLERANCE
    values = next((end for end in ends if objective.cost(end) < highest_cost), known.values)
    best = LevenbergMarquardt(objective).minimise(values, FINE_TOLERANCE)
    return SearchResult(objective, best, starts=1, agreeing=1, optima=[])


def values_from(known: SearchResult, likelihood: Likelihood) -> Array:
    """The `known` estimate. A run that it has seen starts from the state that it found there."""
    fitted = known.likelihood
    layout = likelihood.layout
    values = likelihood.values(fitted.model_at(known.best.values))
    tracks = fitted.tracks(known.best.values)
    index = 0
    for row, run in enumerate(likelihood.runs):
        origins = (i for i in range(index, len(fitted.runs)) if _is_from(fitted.runs[i], run))
        if (origin := next(origins, None)) is None:
            continue
        index = origin
        values[row, layout.theta] = known.best.values[index, layout.theta]
        state = tracks[index].states[run.first_step - fitted.runs[index].first_step]
        if not likelihood.is_anchored[row] and np.isfinite(state).all():
            values[row, layout.first_state] = state
    return values


def _is_from(whole: Trajectory, run: Trajectory) -> bool:
    """Whether `run` is a part of `whole`, with at most some of its readings left out."""
    offset = run.first_step - whole.first_step
    if run.source != whole.source or not 0 <= offset <= len(whole) - len(run):
        return False
    changes = whole.states[offset : offset + len(run.states)] - run.states
    return not np.nan_to_num(changes).any()


def _is_nearly_done(objective: NegativeLogPosterior, point: Evaluation, step: ProposedStep) -> bool:
    is_short = is_within(objective, step.values, point.values, _SHORT_STEP)
    return is_short and step.predicted_reduction < _TRIAL_TOLERANCE
