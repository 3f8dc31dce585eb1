"""A first column of dates that has no name, which is how pandas saves its index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.sources import Source, open_logs
from gym_taskexp.logs.time.units import DAY, HOUR, MINUTE

NO_NAMES = ("", "Unnamed: 0")  # in a file, and in the frame that pandas reads from it
UNIT_TOLERANCE = 0.03


def with_unnamed_dates(
    sources: Sequence[Source], names: Sequence[str], request: ReadRequest, model_step: float | None
) -> ReadRequest | None:
    """`request` with those dates as its times, if every log has them. `names` are the unused.

    Nobody asked for them, so they show only gaps and uneven steps: a usual step stays the model's.
    """
    has_header = request.names or any(names)
    if not (has_header and names and names[0] in NO_NAMES):
        return None
    step = _usual_step(sources, request.with_column("time", 0))
    if step is None:
        return None
    timed = request.with_column("time", 0)
    if model_step is None or request.sample_time is not None or request.time_unit != 1:
        return timed
    for unit in (1, MINUTE, HOUR, DAY):
        if math.isclose(step, model_step * unit, rel_tol=UNIT_TOLERANCE):
            return replace(timed, time_unit=unit)
    repair = (
        f"took rows that are {step:g} s apart as one sample time, {model_step:g}: if they are "
        f"not, set {option('time')} to 0, and {option('time_unit')} to the model's unit in seconds"
    )
    timed.report.add_repair(repair, "the dates in column 0")
    return replace(timed, time_unit=step / model_step)


def _usual_step(sources: Sequence[Source], request: ReadRequest) -> float | None:
    """The median step of the times, if they are dates."""
    steps: list[float] = []
    with suppress(InputError):
        for log in open_logs(sources, request):
            time = next(column for column in log.columns if column.role == "time")
            if time.day_start is None and not time.has_utc_offset:
                return None
            steps += [step for step in np.diff(time.values).tolist() if step > 0]
        return float(np.median(steps)) if steps else None
    return None
