"""Measured trajectories from files and frames, as people save them.

A path becomes tables (`sources`, `formats`), their chosen cells become columns (`cells`, `dates`),
these become runs with a sound clock (`runs`, `order`, `sensors`), and the runs become trajectories
at one sample time (`sampling`, `pieces`). Polars is loaded with `formats`, for the first table.
"""

from gym_taskexp.logs.reader import read_logs, read_with_usual_columns

__all__ = ["read_logs", "read_with_usual_columns"]
