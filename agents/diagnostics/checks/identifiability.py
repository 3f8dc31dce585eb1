"""Parameters that the data leave open, and what may have gone wrong in the fit's own search."""

from __future__ import annotations

import numpy as np

from agents.diagnostics.columns import Mask
from agents.diagnostics.finding import Finding, warn_of
from agents.diagnostics.fitted_log import FittedLog

_FIX = "record a run from `taskexp design`, or give Prior(known=...)"


def zero_features(log: FittedLog) -> Finding | None:
    """Features that were zero throughout, so that least squares says nothing of their effect."""
    if not (names := _open_features(log, among=_is_always_zero(log))):
        return None
    return warn_of([f"not excited: {names} (always zero), so the effect is unknown: {_FIX}"])


def collinear_features(log: FittedLog) -> Finding | None:
    """Features whose effects least squares cannot tell apart."""
    if not (names := _open_features(log, among=~_is_always_zero(log))):
        return None
    return warn_of([f"not excited apart: {names} only ever moved together: {_FIX}"])


def too_few_transitions(log: FittedLog) -> Finding | None:
    """A regression with no more rows than unknowns, which has no residual."""
    count = log.posterior.count
    if count > log.task.belief.free.sum(axis=1).max():
        return None
    return warn_of([f"{count} transitions are too few to measure the noise: record more"])


def search_problems(log: FittedLog) -> Finding | None:
    """What a filter's fit says of itself, such as an estimate on a bound."""
    return warn_of(log.posterior.fit_warnings)


def _is_always_zero(log: FittedLog) -> Mask:
    return np.asarray(np.diag(log.posterior.covariates) == 0)


def _open_features(log: FittedLog, among: Mask) -> str:
    is_open = np.isinf(log.posterior.errors).any(axis=0)
    return ", ".join(np.array(log.task.feature_names)[is_open & among])
