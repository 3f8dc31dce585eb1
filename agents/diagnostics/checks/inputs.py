"""Inputs that the rig felt otherwise than the log says: clipped, or given before it began."""

from __future__ import annotations

import numpy as np

from agents.diagnostics.columns import log_likelihood_ratio
from agents.diagnostics.finding import Adjustment, Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.wording import ROBUST_OPTION
from gym_taskexp.checks import Array

_SLACK = 0.01  # of an input's range, for a read-back that is noisy or rounded
_EVIDENCE = 3.0  # nats
_FAR_SHARE = 0.5  # of the rows, on which an input is outside its bounds by more than their width
_PINNED = 0.01  # the width of an input's bounds, over its size
_LARGE_ERROR = 4.0  # standard deviations


def inputs_beyond_bounds(log: FittedLog) -> Finding | None:
    """Commands that the task does not allow. A fit to the clipped ones shows which the rig felt."""
    limits = log.task.limits
    clipped_inputs = limits.clip(log.inputs)
    allowed_range = limits.high - limits.low
    ranges = np.where(np.isfinite(allowed_range), allowed_range, np.ptp(clipped_inputs, axis=0))
    is_beyond = (np.abs(log.inputs - clipped_inputs) > _SLACK * ranges) & log.is_applied[:, None]
    if not is_beyond.any():
        return _pinned_inputs(log)

    each_input = [
        f"{log.task.input_names[j]} is beyond its bounds [{limits.low[j]:g}, {limits.high[j]:g}] "
        f"on {is_beyond[:, j].sum():,} rows, from {values.min():.4g} to {values.max():.4g}"
        for j, values in enumerate(log.inputs.T)
        if is_beyond[:, j].any()
    ]
    first_row = np.flatnonzero(is_beyond.any(axis=1))[:1]
    fault = f"{' and '.join(each_input)} (first at {log.describe_rows(first_row)})"
    clipped = log.with_drive(clipped_inputs)
    evidence = log_likelihood_ratio(log.errors, clipped.errors, log.noise_std / 10)
    is_far = np.abs(log.inputs - clipped_inputs) > allowed_range
    if evidence > -_EVIDENCE and (is_mostly_far := is_far.mean(axis=0) > _FAR_SHARE).any():
        return Finding(warnings=[f"{fault}, {_likely_exogenous(log, is_mostly_far)}"])
    if evidence > _EVIDENCE:
        warning = (
            f"{fault}, and the rig followed it there: widen Task(bounds=...) or, if it is not "
            "yours to choose, list it in Task(exogenous=...)"
        )
        return Finding(warnings=[warning])
    warning = (
        f"{fault}, which the fit takes as applied: if the actuator clipped it, clip the log or "
        f"use {ROBUST_OPTION}, and if not, widen Task(bounds=...)"
    )
    return Finding(warnings=[warning], corrected=clipped, repair=f"clipped the inputs: {fault}")


def _pinned_inputs(log: FittedLog) -> Finding | None:
    """Inputs whose bounds leave no choice, and that the log does not vary either."""
    low, high, rest = log.task.limits
    is_pinned = (high - low <= _PINNED * np.abs(rest)) & (np.ptp(log.inputs, axis=0) == 0)
    if not is_pinned.any():
        return None
    return Finding(warnings=[f"an input is pinned, {_likely_exogenous(log, is_pinned)}"])


def _likely_exogenous(log: FittedLog, is_suspect: Array) -> str:
    j = int(is_suspect.argmax())
    name = log.task.input_names[j]
    return (
        f"so {name} is likely a disturbance, which a controller would try to set: move it from "
        f"inputs to Task(exogenous={{{name!r}: {np.mean(log.inputs[:, j]):.3g}}}) or, if it is "
        "yours to choose, widen Task(bounds=...)"
    )


def inputs_before_the_log(log: FittedLog) -> Finding | None:
    """Under a dead time, a log that begins in mid-run opens with answers to inputs that it lacks.

    A filter supposes that those were steady. If its errors show otherwise, it does without the
    readings within the first dead time.
    """
    is_early = log.steps < log.longest_delay
    sizes = np.abs(log.prediction.errors) / log.error_inflation / log.noise_std
    rows = np.flatnonzero(is_early & (log.steps > 0) & (sizes > _LARGE_ERROR).any(axis=1))
    if not rows.size:
        return None
    corrected = log.without_readings(is_early[:, None])
    fault = (
        "readings within the first dead time answer inputs from before the log "
        f"(first at {log.describe_rows(rows[:1])})"
    )
    fix = "start logging while the inputs are steady"
    change = f"so the first {log.longest_delay} readings of each run are left out"
    return Finding(
        warnings=[f"{fault}: {fix}"],
        corrected=corrected,
        adjustment=Adjustment(corrected, f"{fault}, {change}: to use them, {fix}"),
    )
