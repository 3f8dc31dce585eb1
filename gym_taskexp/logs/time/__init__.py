"""A log's time, in two stages.

Reading the stamps, which moves no row in time:

- `text_stamps.py` (with `calendar_dates.py`) and `numeric_stamps.py` turn cells into seconds.
- `wall_clock.py` carries them on past midnight and across a clock change.
- `repeated_rows.py` merges rows that were written twice.

Putting the runs on an even clock:

- `even_clock.py` aligns sensors (`staggered_sensors.py`) and undoes rounding (`rounded_stamps.py`).
- `sample_time.py` measures each run's step, and chooses one for all.
- `slow_sensors.py` and `resampling.py` fill in rows and move to another step, when asked to.
"""
