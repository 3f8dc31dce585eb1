"""A log's time, in two stages.

Reading the stamps, which moves no row in time:

- `text_stamps.py` (with `calendar_dates.py`) and `numeric_stamps.py` turn cells into seconds.
- `wall_clock.py` carries them on past midnight and across a clock change.

Finding the times that the stamps stand for:

- `clock.py` takes them as they are if they are uneven on purpose, as around `jumps.py`. Else it
  merges `repeated_rows.py`, aligns `staggered_sensors.py` and undoes `rounded_stamps.py`.
- `sample_time.py` measures each run's step, and chooses one for all if an even grid is needed.
- `gaps.py` tells a slow stretch from a gap.
- `slow_sensors.py` and `resampling.py` fill in rows and move to another step, when asked to.
"""
