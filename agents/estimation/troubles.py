"""What may have gone wrong in a search of the likelihood, one line each."""

from __future__ import annotations

import numpy as np

from agents.estimation.fisher_scoring import Optimum
from agents.estimation.starts import Search, descent_of, distance, spare_readings
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import solve_damped

# Beyond this inflation of its variance by the others, a parameter that is not known to within its
# own size is as good as inseparable from them.
_TANGLED = 1e3
_AS_GOOD = 2.0  # nats
_IMPLAUSIBLE = 1.5  # times as far from the guesses, squared
_FAR, _PUSH = 5.0, 2.0  # standard errors


def troubles(search: Search, errors: Array, covariates: Array) -> list[str]:
    likelihood, best = search.likelihood, search.best
    lines = [*_inseparable(search, errors, covariates), *_rivals(search, errors)]
    if pinned := _on_bounds(search, is_pushed=True):
        lines.append(
            f"{pinned}, where error bars do not hold: widen the bounds if they are not physical, "
            "or check the equations' signs"
        )
    if (spare := spare_readings(likelihood)) <= 2 * likelihood.compiled.output_dim:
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


def _on_bounds(search: Search, is_pushed: bool) -> str:
    """The estimates on a bound that the data push against, or else those there by chance."""
    likelihood, (values, _, terms, _) = search.likelihood, search.best
    dynamics, descent, found = likelihood.dynamics, descent_of(likelihood), []
    count, pushes = len(descent.shared), np.full(values.shape[1], np.inf)
    slopes = terms.gradient[:, :count].sum(axis=0)
    cross, own = np.split(terms.own, [count], axis=2)
    left = terms.shared - np.einsum("ros,rot->st", cross, solve_damped(own, cross))
    # In standard errors, how far the estimate would go if the bound were lifted.
    pushes[descent.shared] = np.abs(slopes) * np.sqrt(
        np.abs(np.diag(solve_damped(left, np.eye(count))))
    )
    for side, bounds in (("lower", dynamics.low), ("upper", dynamics.high)):
        for i in np.flatnonzero((values[:, : dynamics.size] == bounds).any(axis=0)):
            is_prompt = i in dynamics.delays.named and bounds[i] == 0
            if dynamics.belief.free.flat[i] and not is_prompt and (pushes[i] > _PUSH) == is_pushed:
                found.append(f"{dynamics.parameter_names[i]} is on its {side} bound, {bounds[i]:g}")
    return "; ".join(found)


def _rivals(search: Search, errors: Array) -> list[str]:
    """Too few starts at the best peak, or one as high that the guesses do not rule out."""
    fix = "narrow the bounds, or give better guesses"
    guess = search.likelihood.dynamics.belief.mean
    # A dead time's peak is so narrow that most starts miss it, however plain it is.
    has_delay = (search.likelihood.dynamics.delays.named >= 0).any()
    own = distance(search.likelihood, guess, search.best)
    for rival, difference in _other_peaks(search, errors):
        is_plausible = distance(search.likelihood, guess, rival) < _IMPLAUSIBLE * own
        if rival.cost < search.best.cost + _AS_GOOD and is_plausible:
            return [f"the starts disagree: another fits as well with {difference}: {fix}"]
        if search.agreeing < (min(3, search.starts / 2) if has_delay else 0.3 * search.starts):
            count = f"only {search.agreeing} of {search.starts} reach the best fit"
            return [f"the starts disagree: {count}, and the next has {difference}: {fix}"]
    return []


def remarks(search: Search, errors: Array) -> list[str]:
    resting = _on_bounds(search, is_pushed=False)
    lines = [f"{resting}, and the data cannot tell it from that"] if resting else []
    if search.starts == 1:
        return lines
    line = f"{search.agreeing} of {search.starts} starts reached this fit"
    for rival, difference in _other_peaks(search, errors)[:1]:
        if rival.cost < search.best.cost + _AS_GOOD:
            line += f". They disagree: one as good, but further from the guesses, has {difference}"
        else:
            line += f". The others disagree, and fit worse: the next has {difference}"
    return [line, *lines]


def _other_peaks(search: Search, errors: Array) -> list[tuple[Optimum, str]]:
    """Each peak far from the best, with the parameter in which it differs most."""
    names, best, found = search.likelihood.dynamics.parameter_names, search.best.values[0], []
    for rival in search.rivals:
        gaps = np.abs(rival.values[0] - best)[: len(names)]
        gaps = np.divide(gaps, errors, out=np.zeros_like(gaps), where=errors > 0)
        if gaps[i := int(gaps.argmax())] > _FAR:
            found.append((rival, f"{names[i]} = {rival.values[0, i]:.3g}"))
    return found
