"""Measured trajectories from files and frames, as people save them.

Start at `reader.py`. A call passes through these stages, each of which hands a record to the next:

1. `arguments.py`: the arguments become a `ReadRequest`.
2. `sources.py`, with `formats/`: each file, sheet, folder or frame becomes a `Log` of `Column`s.
3. `runs.py`: a log becomes one `LoggedRun` an episode, with the time stamps as they were recorded.
4. `time/clock.py` and `time/sample_time.py`: the runs keep their own times, or get one even clock.
5. `trajectories.py`: each run is resampled if that was asked for, and cut at its gaps.

`records/` defines those records, and the `ReadReport` of what was dropped or repaired.
"""

from gym_taskexp.logs.reader import read_logs
from gym_taskexp.logs.usual_columns import read_with_usual_columns

__all__ = ["read_logs", "read_with_usual_columns"]
