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
    record = _Record(case, robust)
    with np.errstate(all="ignore"):
        record.run(wrapping, wild_values.wild_readings)
        # Under pure feedback the estimate is arbitrary, so its errors are evidence of nothing.
        if is_feedback := (idle := idle_inputs(record.mended, only_feedback=True)) is not None:
            idle = idle_inputs(record.mended) or idle
        else:
            record.run(*_OF_READINGS, *_OF_FITS)
            idle = idle_inputs(record.mended)
        mended = record.mended
        if idle:
            own = idle if record.kept is mended else idle_inputs(record.kept)
            record.kept = own.mended if own else record.kept
            record.warnings += [idle.warning, *_unnamed(mended.posterior)]
        else:
            record.warnings += [*unseen_features(mended.posterior), *mended.posterior.troubles]
        record.warnings += [] if is_feedback else residual_warnings(mended)
    return record.result()


def screened(posterior: Posterior, runs: Sequence[Trajectory], robust: bool) -> Diagnosis:
    """Checks held-out runs for bad readings, which would pass for errors of the model."""
    record = _Record(Case(posterior, runs, held_out=True), robust)
    with np.errstate(all="ignore"):
        record.run(wild_values.wild_readings, *_OF_READINGS)
    return record.result()


class _Record:
    """What the checks have found. `kept` is the case to report, and `mended` has no faults."""

    def __init__(self, case: Case, robust: bool) -> None:
        self.kept, self.mended, self.robust = case, case, robust
        self.warnings, self.repairs, self.outliers = list[str](), list[str](), list[Outlier]()

    def run(self, *checks: Check) -> None:
        for check in counted(checks, "checking the data"):
            if (found := check(self.mended)) is None:
                continue
            is_repaired = self.robust and (found.repair or found.outliers)
            if (found.warning or found.outliers) and not is_repaired:
                self.warnings += filter(None, [found.warning])
                self.outliers += found.outliers
            elif self.kept is self.mended:  # else the task must change first, as the user is told
                self.kept = found.mended
                self.repairs += filter(None, [found.repair])
                self.outliers += found.outliers
            self.mended = found.mended

    def result(self) -> Diagnosis:
        warnings, repairs = self.warnings, self.repairs
        if self.outliers and self.robust:
            repairs = [f"left out {describe_outliers(self.outliers)}", *repairs]
        elif self.outliers:
            them = "them" if len(self.outliers) > 1 else "it"
            fix = f"correct the log, or fit without {them} by {ROBUST}"
            warnings = [f"{describe_outliers(self.outliers)}: {fix}", *warnings]
        return Diagnosis(self.kept.posterior, self.kept.runs, warnings, repairs)


def _unnamed(posterior: Posterior) -> list[str]:
    """Less the features that move together, for when another warning has given the cause."""
    return [line for line in unseen_features(posterior) if not line.startswith("not excited apart")]
