"""Measured trajectories from files, as people save them.

A path becomes tables (`sources`, `text`, `arrays`), their chosen columns become runs (`runs`),
and the runs become trajectories at one sample time (`sampling`).
"""

from gym_taskexp.logs.reader import read_logs
from gym_taskexp.logs.usual import read_with_usual_columns

__all__ = ["read_logs", "read_with_usual_columns"]
