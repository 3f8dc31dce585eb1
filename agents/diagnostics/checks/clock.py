"""A log whose clock is not the model's, though the fit could go ahead."""

from __future__ import annotations

import math

from agents.diagnostics.finding import Finding, warn_of
from agents.diagnostics.fitted_log import FittedLog
from gym_taskexp.models.clock import usual_step

_NEGLIGIBLE = 1e-3  # of a step
# Seconds in a minute, an hour and a day; and milli-, micro- and nanoseconds in a second.
_UNIT_RATIOS = (60, 3_600, 86_400, 1_000, 1_000_000, 1_000_000_000)
_UNIT_TOLERANCE = 0.03


def wrong_clock(log: FittedLog) -> Finding | None:
    """A step that a discrete model does not have, or time in another unit than the equations'."""
    dynamics = log.task.dynamics
    modelled = dynamics.sample_time
    for run in log.runs:
        if not (modelled and (logged := usual_step(run))):
            continue
        ratio = logged / modelled
        fault = (
            f"{run.source or 'a run'} has sample time {logged:.5g}, and the model {modelled:.5g}"
        )
        if not dynamics.is_continuous and abs(ratio - 1) > _NEGLIGIBLE:
            fix = f"give the GreyBox sample_time={logged:.5g}, or rates in place of step"
            return warn_of([f"{fault}, so its rates are {abs(ratio - 1):.1%} off: {fix}"])
        for unit in _UNIT_RATIOS:
            if math.isclose(ratio, unit, rel_tol=_UNIT_TOLERANCE):
                fix = f"if its time is in another unit, give time_unit={unit} (--time-unit)"
                return warn_of([f"{fault}: {fix}"])
    return None
