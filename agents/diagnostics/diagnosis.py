"""The order of the checks.

Each sees the runs with the faults before it mended, so that one fault gives one warning. Those
that wreck a fit come first, and those that need a good fit to be seen come last.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agents.diagnostics import limits, outliers, wild_values
from agents.diagnostics.case import Case, Finding
from agents.diagnostics.dead_time import dead_time, unlogged_inputs
from agents.diagnostics.excitation import idle_inputs, unseen_features
from agents.diagnostics.places import ROBUST, Outlier, describe_outliers
from agents.diagnostics.residuals import residual_warnings
from agents.diagnostics.wrapping import wrapping
from agents.estimation import Posterior
from agents.estimation.adaptive import Adaptive
from agents.running.progress import counted
from gym_taskexp.trajectory import Trajectory

Check = Callable[[Case], Finding | None]

_OF_READINGS: tuple[Check, ...] = (
    wrapping,
    wild_values.wild_readings,
    wild_values.wild_inputs,
    unlogged_inputs,
    limits.clipped_sensors,
    limits.stuck_sensors,
)
_OF_FITS: tuple[Check, ...] = (
    limits.beyond_bounds,
    dead_time,
    outliers.outliers,
    outliers.outliers,  # the larger ones may have hidden smaller
)


class Diagnosis(NamedTuple):
    """A fit, the runs as it took them, the reasons to distrust it, and what `robust` changed."""

    posterior: Posterior
    runs: list[Trajectory]
    warnings: list[str]
    repairs: list[str]


def diagnose(prior: Posterior, runs: Sequence[Trajectory], robust: bool = False) -> Diagnosis:
    """Fit `runs`. An input that only jitters, or is pure feedback, counts for no more than that."""
    if isinstance(prior, Adaptive):  # the checks are of the data, and need no shrinkage
        found = diagnose(prior.plain, runs, robust)
        return found._replace(posterior=Adaptive(found.posterior))
    if not any(map(len, runs)):
        return Diagnosis(prior, [], [], [])
    if dead := limits.dead_sensors(case := Case(prior, runs)):  # all else would follow from it
        return Diagnosis(case.posterior, case.runs, [dead, *_unnamed(case.posterior)], [])
    with np.errstate(all="ignore"):
        kept, mended, warnings, repairs = _checked(case, _OF_READINGS + _OF_FITS, robust)
        if idle := idle_inputs(mended):
            own = idle if kept is mended else idle_inputs(kept)
            kept = own.mended if own else kept
            warnings += [idle.warning, *_unnamed(mended.posterior)]
        else:
            warnings += [*unseen_features(mended.posterior), *mended.posterior.troubles]
        warnings += residual_warnings(mended)
    return Diagnosis(kept.posterior, kept.runs, warnings, repairs)


def screened(posterior: Posterior, runs: Sequence[Trajectory], robust: bool) -> Diagnosis:
    """Checks held-out runs for bad readings, which would pass for errors of the model."""
    with np.errstate(all="ignore"):
        kept, _, warnings, repairs = _checked(Case(posterior, runs, True), _OF_READINGS[1:], robust)
    return Diagnosis(posterior, kept.runs, warnings, repairs)


def _checked(
    case: Case, checks: Sequence[Check], robust: bool
) -> tuple[Case, Case, list[str], list[str]]:
    """The case to report, the one with every fault mended, the warnings and the repairs."""
    kept, warnings, repairs, spikes = case, list[str](), list[str](), list[Outlier]()
    for check in counted(checks, "checking the data"):
        if (found := check(case)) is None:
            continue
        is_fault, is_repairable = found.warning or found.outliers, found.repair or found.outliers
        if is_fault and not (robust and is_repairable):
            warnings += filter(None, [found.warning])
            spikes += found.outliers
        elif kept is case:  # else the task must change first, as the user is told
            kept = found.mended
            repairs += filter(None, [found.repair])
            spikes += found.outliers
        case = found.mended
    if spikes and robust:
        repairs.insert(0, f"left out {describe_outliers(spikes)}")
    elif spikes:
        fix = f"correct the log, or fit without {'them' if spikes[1:] else 'it'} by {ROBUST}"
        warnings.insert(0, f"{describe_outliers(spikes)}: {fix}")
    return kept, case, warnings, repairs


def _unnamed(posterior: Posterior) -> list[str]:
    """Less the features that move together, for when another warning has given the cause."""
    return [line for line in unseen_features(posterior) if not line.startswith("not excited apart")]
