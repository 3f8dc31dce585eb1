"""What the user is told of a fit, one line each.

A *warning* says what may have gone wrong. A *remark* says what the fit chose. Every choice that
changes the estimate has a remark, which stays with the estimate whatever becomes of the warnings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.multistart import SearchResult, squared_distance
from agents.estimation.prediction_error.objective import (
    Evaluation,
    can_measure_noise,
    count_unknowns,
)
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import solve_damped

# Beyond this inflation of its variance by the others, a parameter that is not known to within its
# own size is worth a warning, though its error is finite.
_MOST_VARIANCE_INFLATION = 1e3
_AS_GOOD = 2.0  # nats
_IMPLAUSIBLE = 1.5  # times the best optimum's squared distance from the guesses
_DISTINCT = 5.0  # standard errors between two optima
_PUSHED = 2.0  # standard errors that an estimate would go past its bound
_LEAST_AGREEING_SHARE = 0.3
# A dead time's basin is so narrow that most starts miss it, however plain it is.
_LEAST_AGREEING_WITH_DELAY = 3


class _Rival(NamedTuple):
    """An optimum far from the best, and the parameter in which it differs most, as "lag = 3"."""

    optimum: Evaluation
    difference: str


def fit_warnings(search: SearchResult, errors: Array, covariates: Array) -> list[str]:
    lines = [
        _unidentifiable(search, errors, covariates),
        _disagreeing_starts(search, errors),
        _pushed_against_bounds(search),
        _too_few_readings(search),
        _thinned(search),
        _undefined_steps(search),
        _unconverged(search),
    ]
    return [line for line in lines if line]


def remarks(search: SearchResult, errors: Array) -> list[str]:
    lines = [
        _agreement(search, errors),
        _resting_on_bounds(search),
        _input_timing(search),
        _readings_used(search),
    ]
    return [line for line in lines if line]


def _unidentifiable(search: SearchResult, errors: Array, covariates: Array) -> str | None:
    likelihood = search.likelihood
    names = np.array(likelihood.dynamics.parameter_names)
    information = np.diag(covariates)
    sizes = likelihood.parameter_units(search.best.values[0, likelihood.layout.theta])
    is_undetermined = np.isinf(errors)
    has_no_effect = is_undetermined & (information == 0) & ~likelihood.dynamics.per_run
    inflation = np.where(is_undetermined, 0.0, errors) ** 2 * information
    is_vague = (inflation > _MOST_VARIANCE_INFLATION) & (errors > sizes)
    tied = names[is_undetermined & ~has_no_effect]
    idle = names[has_no_effect]

    parts = []
    if tied.size:
        others = "" if len(tied) > 1 else " and the rest of the model"
        parts.append(f"the data cannot tell apart {', '.join(tied)}{others}, which move together")
    if is_vague.any():
        vague = ", ".join(names[is_vague])
        parts.append(f"the error of {vague} exceeds the estimate, as others can stand in for it")
    if idle.size:
        parts.append(f"the data say nothing of {', '.join(idle)}, beyond the runs' first states")
    fix = "fix one with std=0, give priors, or excite the rig more; the other estimates stand"
    return f"{'; '.join(parts)}: {fix}" if parts else None


def _disagreeing_starts(search: SearchResult, errors: Array) -> str | None:
    """Too few starts at the best optimum, or one as good that the guesses do not rule out."""
    likelihood = search.likelihood
    guess = likelihood.dynamics.belief.mean
    plausible_distance = _IMPLAUSIBLE * squared_distance(likelihood, guess, search.best)
    least_agreeing = _LEAST_AGREEING_SHARE * search.starts
    if (likelihood.dynamics.delays.named >= 0).any():
        least_agreeing = min(_LEAST_AGREEING_WITH_DELAY, search.starts / 2)
    fix = "narrow the bounds, or give better guesses"
    for rival, difference in _rivals(search, errors):
        is_plausible = squared_distance(likelihood, guess, rival) < plausible_distance
        if rival.cost < search.best.cost + _AS_GOOD and is_plausible:
            return f"the starts disagree: another fits as well with {difference}: {fix}"
        if search.agreeing < least_agreeing:
            count = f"only {search.agreeing} of {search.starts} reach the best fit"
            return f"the starts disagree: {count}, and the next has {difference}: {fix}"
    return None


def _pushed_against_bounds(search: SearchResult) -> str | None:
    if not (on_bounds := _on_bounds(search, is_pushed=True)):
        return None
    return (
        f"{on_bounds}, where error bars do not hold: widen the bounds if they are not physical, "
        "or check the equations' signs"
    )


def _too_few_readings(search: SearchResult) -> str | None:
    likelihood = search.likelihood
    if can_measure_noise(likelihood):
        return None
    return (
        f"{likelihood.readings} readings for {count_unknowns(likelihood)} unknowns are too "
        "few to measure the noise, so the error bars are guesses: record more"
    )


def _thinned(search: SearchResult) -> str | None:
    stride = search.likelihood.stride
    if stride == 1:
        return None
    return (
        "the model does not hold from one reading to the next, where it fitted something else, "
        f"so the estimate is from one reading in {stride}: to use all, model what "
        "is fast, such as a flexible shaft, a sensor's filter or a dead time"
    )


def _undefined_steps(search: SearchResult) -> str | None:
    steps = search.best.undefined_steps
    if not steps.any():
        return None
    source = search.likelihood.runs[int(steps.argmax())].source or "a run"
    return (
        f"the model gives NaN or inf at {int(steps.sum()):,} steps, most in {source}, where its "
        "state was held still: keep its equations finite, as with sqrt(max(x, 0))"
    )


def _unconverged(search: SearchResult) -> str | None:
    if search.best.is_converged:
        return None
    return "the fit was still improving when it stopped: fit again from this estimate"


def _agreement(search: SearchResult, errors: Array) -> str | None:
    if search.starts == 1:
        return None
    line = f"{search.agreeing} of {search.starts} starts reached this fit"
    if not (rivals := _rivals(search, errors)):
        return line
    rival, difference = rivals[0]
    if rival.cost < search.best.cost + _AS_GOOD:
        return f"{line}. They disagree: one as good, but further from the guesses, has {difference}"
    return f"{line}. The others disagree, and fit worse: the next has {difference}"


def _resting_on_bounds(search: SearchResult) -> str | None:
    on_bounds = _on_bounds(search, is_pushed=False)
    return f"{on_bounds}, and the data cannot tell it from that" if on_bounds else None


def _input_timing(search: SearchResult) -> str | None:
    likelihood = search.likelihood
    if not likelihood.has_two_timings:
        return None
    if likelihood.reads_new_input:
        return "each reading was taken to feel the input on its own row, which fits best"
    return "each reading was taken to feel the input of the row before, which fits best"


def _readings_used(search: SearchResult) -> str | None:
    stride = search.likelihood.stride
    return f"fitted to one reading in {stride}" if stride > 1 else None


def _on_bounds(search: SearchResult, is_pushed: bool) -> str:
    """Name the estimates on a bound that the data push against, or else those there by chance."""
    likelihood = search.likelihood
    dynamics = likelihood.dynamics
    best = search.best
    information = best.information.without_nuisance().complement
    variances = np.diag(solve_damped(information, np.eye(len(information))))
    # In standard errors, how far each estimate would go if its bound were lifted.
    pushes = np.full(likelihood.layout.width, np.inf)
    pushes[search.objective.shared] = np.abs(best.gradient) * np.sqrt(np.abs(variances))

    phrases = []
    for side, bounds in (("lower", dynamics.low), ("upper", dynamics.high)):
        is_on_bound = (best.values[:, likelihood.layout.theta] == bounds).any(axis=0)
        for index in np.flatnonzero(is_on_bound & dynamics.belief.free.ravel()):
            is_zero_delay = index in dynamics.delays.named and bounds[index] == 0
            if not is_zero_delay and (pushes[index] > _PUSHED) == is_pushed:
                name = dynamics.parameter_names[index]
                phrases.append(f"{name} is on its {side} bound, {bounds[index]:g}")
    return "; ".join(phrases)


def _rivals(search: SearchResult, errors: Array) -> list[_Rival]:
    names = search.likelihood.dynamics.parameter_names
    theta = search.likelihood.layout.theta
    rivals = []
    for optimum in search.optima:
        gaps = np.abs(optimum.values[0, theta] - search.best.values[0, theta])
        gaps = np.divide(gaps, errors, out=np.zeros_like(gaps), where=errors > 0)
        index = int(gaps.argmax())
        if gaps[index] > _DISTINCT:
            rivals.append(_Rival(optimum, f"{names[index]} = {optimum.values[0, index]:.3g}"))
    return rivals
