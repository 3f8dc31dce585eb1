"""Whether a log's clock suits a discrete model, whose step has one fixed length."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.trajectory import Trajectory, place

_TOLERANCE = 0.03


def usual_step(run: Trajectory) -> float | None:
    """The time between most of a run's readings, if it has a clock."""
    if run.times is None:
        return run.sample_time
    steps = np.diff(run.times)
    return float(np.median(steps[steps > 0])) if steps.any() else None


def check_fixed_step(run: Trajectory, modelled: float | None) -> None:
    """Refuse a run that is uneven, or whose step is not the `modelled` one, if that is given."""
    logged = usual_step(run)
    if run.times is not None:
        steps = np.diff(run.times)
        is_odd = (steps == 0) | ~np.isclose(steps, logged or 0.0, rtol=_TOLERANCE, atol=0)
        for row in np.flatnonzero(is_odd)[:1]:
            raise InputError(
                f"{place(run, row + 1)}: a step of {steps[row]:.4g} among steps of "
                f"{logged or 0:.4g}, and the model's step has one length: resample with "
                "--sample-time, or give a GreyBox with rates"
            )
    if modelled and logged and not math.isclose(modelled, logged, rel_tol=_TOLERANCE):
        fix = f"resample with --sample-time {modelled:.4g}, or " if modelled > logged else ""
        raise InputError(
            f"{run.source or 'a run'} has sample time {logged:.4g}, and the model "
            f"{modelled:.4g}: {fix}give the GreyBox sample_time={logged:.4g}"
        )
