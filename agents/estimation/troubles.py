"""What may have gone wrong in a search of the likelihood, one line each."""

from __future__ import annotations

import numpy as np

from agents.estimation.fisher_scoring import Optimum
from agents.estimation.starts import Search, distance, spare_readings
from gym_taskexp.checks import Array

# Beyond this inflation of its variance by the others, a parameter that is not known to within its
# own size is as good as inseparable from them.
_TANGLED = 1e3
_AS_GOOD = 2.0  # nats
_IMPLAUSIBLE = 1.5  # times as far from the guesses, squared
_FAR = 5.0  # standard errors


def troubles(search: Search, errors: Array, covariates: Array) -> list[str]:
    likelihood, best = search.likelihood, search.best
    lines = [
        *_inseparable(search, errors, covariates),
        *_on_bounds(search),
        *_rivals(search, errors),
    ]
    if (spare := spare_readings(likelihood)) <= 2 * likelihood.machine.output_dim:
        lines.append(
            f"{likelihood.readings} readings for {likelihood.readings - spare} unknowns are too "
            "few to measure the noise, so the error bars are guesses: record more"
        )
    if likelihood.stride > 1:
        lines.append(
            "the model does not hold from one reading to the next, where it fitted something else, "
            f"so the estimate is from one reading in {likelihood.stride}: to use all, model what "
            "is fast, such as a flexible shaft, a sensor's filter or a dead time"
        )
    if lost := int(best.terms.lost.sum()):
        source = likelihood.runs[int(best.terms.lost.argmax())].source or "a run"
        lines.append(
            f"the model gives NaN or inf at {lost:,} steps, most in {source}, where its state was "
            "held still: keep its equations finite, as with sqrt(max(x, 0))"
        )
    if not best.is_converged:
        lines.append("the fit was still improving when it stopped: fit again from this estimate")
    return lines


def _inseparable(search: Search, errors: Array, covariates: Array) -> list[str]:
    dynamics, values = search.likelihood.dynamics, search.best.values
    names, own = np.array(dynamics.parameter_names), np.diag(covariates)
    sizes = search.likelihood.units(values)[0, : len(names)]
    is_lost = np.isinf(errors)
    is_unseen = is_lost & (own == 0) & ~dynamics.per_run
    is_vague = (np.where(is_lost, 0.0, errors) ** 2 * own > _TANGLED) & (errors > sizes)
    parts = []
    if (tied := names[(is_lost | is_vague) & ~is_unseen]).size:
        others = "" if len(tied) > 1 else " and the rest of the model"
        parts.append(f"the data cannot tell apart {', '.join(tied)}{others}, which move together")
    if (unseen := names[is_unseen]).size:
        parts.append(f"the data say nothing of {', '.join(unseen)}, beyond the runs' first states")
    fix = "fix one with std=0, give priors, or excite the rig more; the other estimates stand"
    return [f"{'; '.join(parts)}: {fix}"] if parts else []


def _on_bounds(search: Search) -> list[str]:
    dynamics, theta = search.likelihood.dynamics, search.best.values[:, search.likelihood.theta]
    is_delay = np.isin(np.arange(dynamics.size), dynamics.delays.named)
    found = [
        f"{name} is on its {side} bound, {bound:g}"
        for side, bounds in (("lower", dynamics.low), ("upper", dynamics.high))
        for i, (name, bound) in enumerate(zip(dynamics.parameter_names, bounds, strict=True))
        if dynamics.belief.free.flat[i] and (theta[:, i] == bound).any()
        if not (is_delay[i] and bound == 0)
    ]
    fix = "widen the bounds if they are not physical, or check the equations' signs"
    return [f"{'; '.join(found)}, where error bars do not hold: {fix}"] if found else []


def _rivals(search: Search, errors: Array) -> list[str]:
    """Too few starts at the best peak, or one as high that the guesses do not rule out."""
    fix = "narrow the bounds, or give better guesses"
    guess = search.likelihood.dynamics.belief.mean
    own = distance(search.likelihood, guess, search.best)
    for rival, difference in _other_peaks(search, errors):
        is_plausible = distance(search.likelihood, guess, rival) < _IMPLAUSIBLE * own
        if rival.cost < search.best.cost + _AS_GOOD and is_plausible:
            return [f"the starts disagree: another fits as well with {difference}: {fix}"]
        if 2 * search.agreeing < search.starts:
            count = f"only {search.agreeing} of {search.starts} reach the best fit"
            return [f"the starts disagree: {count}, and the next has {difference}: {fix}"]
    return []


def remarks(search: Search, errors: Array) -> list[str]:
    if search.starts == 1:
        return []
    line = f"{search.agreeing} of {search.starts} starts reached this fit"
    for rival, difference in _other_peaks(search, errors)[:1]:
        if rival.cost < search.best.cost + _AS_GOOD:
            line += f". They disagree: one as good, but further from the guesses, has {difference}"
        else:
            line += f". The others disagree, and fit worse: the next has {difference}"
    return [line]


def _other_peaks(search: Search, errors: Array) -> list[tuple[Optimum, str]]:
    """Each peak far from the best, with the parameter in which it differs most."""
    names, best, found = search.likelihood.dynamics.parameter_names, search.best.values[0], []
    for rival in search.rivals:
        gaps = np.abs(rival.values[0] - best)[: len(names)]
        gaps = np.divide(gaps, errors, out=np.zeros_like(gaps), where=errors > 0)
        if gaps[i := int(gaps.argmax())] > _FAR:
            found.append((rival, f"{names[i]} = {rival.values[0, i]:.4g}, not {best[i]:.4g}"))
    return found
