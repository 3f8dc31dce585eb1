"""Measured trajectories from files and frames, as people save them.

A path becomes tables (`sources`, `formats`), their chosen cells become columns (`cells`, `dates`),
these become runs with a sound clock (`runs`, `stamps`), and the runs become trajectories at one
sample time (`sampling`, `pieces`). Polars is loaded with `formats`, when the first table is opened.
"""

from gym_taskexp.logs.reader import read_logs, read_with_usual_columns

__all__ = ["read_logs", "read_with_usual_columns"]
