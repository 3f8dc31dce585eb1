"""Runs a checklist, and decides which of the checks' corrections the fit takes.

Only this file changes the data that a fit is made from, and it words every change that it makes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.diagnostics.checklist import Checklist, checklist_for, held_out_checklist_for
from agents.diagnostics.finding import Check, Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.wording import ROBUST_OPTION, Outlier, describe_outliers
from agents.estimation import Posterior
from agents.estimation.shrinkage.adaptive import Adaptive
from agents.running.progress import counted
from gym_taskexp.checks import InputError
from gym_taskexp.trajectory import Trajectory


class DiagnosticWarning(RuntimeWarning):
    """A check has found a fault in runs that an agent observed."""


class Diagnosis(NamedTuple):
    """A fit, the runs as it took them, the reasons to distrust it, and what `robust` changed."""

    posterior: Posterior
    runs: list[Trajectory]
    warnings: list[str]
    repairs: list[str]


def diagnose(prior: Posterior, runs: Sequence[Trajectory], robust: bool = False) -> Diagnosis:
    """Fit `runs` and check them. The warnings and repairs name every change made to the data."""
    if isinstance(prior, Adaptive):  # the checks are of the data, and need no shrinkage
        plain = diagnose(prior.plain, runs, robust)
        return plain._replace(posterior=Adaptive(plain.posterior))
    if not any(map(len, runs)):
        return Diagnosis(prior, [], [], [])
    checklist = checklist_for(prior.task)
    log = FittedLog(prior, runs, checklist.settings)
    return _Inspection(log, robust=robust).run(checklist).diagnosis()


def screen_held_out(posterior: Posterior, runs: Sequence[Trajectory], robust: bool) -> Diagnosis:
    """Check runs that are to test `posterior` for bad values."""
    checklist = held_out_checklist_for(posterior.task)
    log = FittedLog(posterior, runs, checklist.settings, is_held_out=True)
    return _Inspection(log, robust=robust).run(checklist).diagnosis()


def find_faults(prior: Posterior, posterior: Posterior, runs: Sequence[Trajectory]) -> list[str]:
    """The warnings on `runs`, which made `posterior` of `prior`. It changes nothing."""
    if isinstance(prior, Adaptive) and isinstance(posterior, Adaptive):
        return find_faults(prior.plain, posterior.plain, runs)
    if not any(map(len, runs)):
        return []
    checklist = checklist_for(prior.task)
    log = FittedLog(prior, runs, checklist.settings).under(posterior)
    try:
        return _Inspection(log, may_adjust=False).run(checklist).warnings()
    except (InputError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        return [f"{log.describe_sources()} could not be checked: {error}"]


class _Inspection:
    """The state of a pass through a checklist.

    It follows two logs. `_corrected` is free of every fault found so far, and the next check sees
    it. `_reported` has only the changes that the fit takes. They are one until a fault is left in.
    """

    def __init__(self, log: FittedLog, robust: bool = False, may_adjust: bool = True) -> None:
        self._corrected = log
        self._reported = log
        self._robust = robust
        self._may_adjust = may_adjust
        self._warnings: list[str] = []
        self._repairs: list[str] = []
        self._outliers: list[Outlier] = []

    def run(self, checklist: Checklist) -> _Inspection:
        with_findings: set[Check] = set()
        planned = [(check, stage) for stage in checklist.stages for check in stage.checks]
        with np.errstate(all="ignore"):
            for check, stage in counted(planned, "checking the data"):
                if not with_findings.isdisjoint(stage.unless):
                    continue
                finding = self._judge(check) if stage.judges_estimate else check(self._corrected)
                if finding:
                    with_findings.add(check)
                    self._record(check, finding)
        return self

    def warnings(self) -> list[str]:
        if self._robust or not self._outliers:
            return self._warnings
        them = "them" if len(self._outliers) > 1 else "it"
        fix = f"correct the log, or fit without {them} by {ROBUST_OPTION}"
        return [f"{describe_outliers(self._outliers)}: {fix}", *self._warnings]

    def diagnosis(self) -> Diagnosis:
        repairs = self._repairs
        if self._robust and self._outliers:
            repairs = [f"left out {describe_outliers(self._outliers)}", *repairs]
        return Diagnosis(self._reported.posterior, self._reported.runs, self.warnings(), repairs)

    def _judge(self, check: Check) -> Finding | None:
        """What `check` says of the estimate that is reported, unless a known fault explains it."""
        is_explained = self._reported is not self._corrected and not check(self._corrected)
        if self._may_adjust:
            self._reported = self._reported.under(self._reported.posterior.for_free_runs())
        return None if is_explained else check(self._reported)

    def _record(self, check: Check, finding: Finding) -> None:
        if self._may_adjust and finding.adjustment:
            self._adjust(check, finding)
        elif self._robust and (finding.repair or finding.outliers):
            self._repair(finding)
        else:
            self._warnings += finding.warnings
            self._outliers += finding.outliers
        if finding.corrected is not None:
            self._corrected = finding.corrected
        searched = self._reported.searched()
        if self._corrected is self._reported:
            self._corrected = searched
        self._reported = searched

    def _adjust(self, check: Check, finding: Finding) -> None:
        # An adjustment of the corrected log would bring in corrections that nobody asked for.
        as_reported = finding if self._reported is self._corrected else check(self._reported)
        if as_reported and as_reported.adjustment:
            self._reported = as_reported.adjustment.log
            self._warnings.append(as_reported.adjustment.warning)
        else:
            self._warnings += finding.warnings

    def _repair(self, finding: Finding) -> None:
        if finding.corrected is None or self._reported is not self._corrected:
            return  # the task must change first, as an earlier warning has said
        self._reported = finding.corrected
        self._outliers += finding.outliers
        if finding.repair:
            self._repairs.append(finding.repair)
