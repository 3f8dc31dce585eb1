"""The order of the checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from agents.diagnostics.residuals import findings
from agents.estimation import Posterior
from gym_taskexp.trajectory import Trajectory


class Diagnosis(NamedTuple):
    """A fit, the runs as it took them, and one line for each reason to distrust it."""

    posterior: Posterior
    runs: list[Trajectory]
    warnings: list[str]


def diagnose(prior: Posterior, runs: Sequence[Trajectory], robust: bool = False) -> Diagnosis:
    posterior = prior.updated(*runs)
    return Diagnosis(posterior, list(runs), [*findings(posterior, list(runs)), *posterior.troubles])
