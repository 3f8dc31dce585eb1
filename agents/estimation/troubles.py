"""What may have gone wrong in a search of the likelihood, one line each."""

from __future__ import annotations

import numpy as np

from agents.estimation.starts import Search, spare_readings
from gym_taskexp.checks import Array

# Beyond this inflation of its variance by the others, a parameter that is not known to within its
# own size is as good as inseparable from them.
_TANGLED = 1e3
_AS_GOOD = 2.0  # nats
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
    names, best = search.likelihood.dynamics.parameter_names, search.best
    for rival in search.rivals:
        gaps = np.abs(rival.values - best.values)[0, : len(names)]
        gaps = np.divide(gaps, errors, out=np.zeros_like(gaps), where=errors > 0)
        is_as_good = rival.cost < best.cost + _AS_GOOD
        if gaps.max() > _FAR and (is_as_good or 2 * search.agreeing < search.starts):
            i = int(gaps.argmax())
            other = f"{names[i]} = {rival.values[0, i]:.4g}, not {best.values[0, i]:.4g}"
            how = "about as well" if is_as_good else f"worse by {rival.cost - best.cost:.3g} nats"
            return [
                f"the starts disagree: {search.agreeing} of {search.starts} reach the best fit, "
                f"and one with {other}, fits {how}: narrow the bounds, or give better guesses"
            ]
    return []
