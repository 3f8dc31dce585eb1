"""Times that run on where a wall clock starts again at midnight, or is set back for winter."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Column, Indices, Mask
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.time.units import DAY, HOUR

ROUNDING = 0.01  # seconds by which a stamp may fall short of the hour
# The hours that clocks are set back to. A stopwatch that starts again also falls to 0:00:00, so
# only a date makes that a clock change.
CHANGE_HOURS = (1, 2, 3)
DATED_CHANGE_HOURS = (23, 0, 1, 2, 3)


def unwrapped_times(time: Column, rows: Indices, report: ReadReport) -> Array:
    """The times of `rows`, with each fall of the wall clock added back to all that follow it."""
    times = time.values[rows]
    if time.day_start is None:
        return times
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[timed])
    rises = steps > 0
    if rises.all() or not rises.any():
        return times
    longest_step = 1.5 * np.median(steps[rises])
    time_of_day = (time.day_start + times[timed[1:]] + ROUNDING) % DAY
    hour, past_the_hour = np.divmod(time_of_day, HOUR)

    def falls_by(fall: int, to_hours: tuple[int, ...]) -> Mask:
        """The steps that are ordinary but for a fall to the start of one of these hours."""
        true_steps = steps + fall
        is_ordinary = (true_steps > -ROUNDING) & (true_steps <= longest_step)
        return ~rises & is_ordinary & np.isin(hour, to_hours) & (past_the_hour <= longest_step)

    is_set_back = falls_by(HOUR, CHANGE_HOURS if time.period else DATED_CHANGE_HOURS)
    falls = np.zeros(len(steps))
    falls[is_set_back] = HOUR
    falls[falls_by(12 * HOUR, (1,))] += 12 * HOUR  # a 12-hour clock without AM and PM
    if time.period:
        starts_again = (steps < -time.period / 2) & (times[timed[:-1]] < time.period)
        falls[starts_again] = time.period

    for row in rows[timed[1:][is_set_back]]:
        report.add_repair("read on across {} clock change(s)", time.place(row))
    times[timed[1:]] += np.cumsum(falls)
    return times
