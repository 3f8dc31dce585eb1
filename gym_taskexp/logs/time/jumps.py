"""Two rows at one stamp, which are the two sides of a jump in an input."""

from __future__ import annotations

import numpy as np

from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.run import LoggedRun

JUMP = 3.0  # times a signal's mean change from one stamp to the next


def has_jumps(run: LoggedRun) -> bool:
    """Whether most rows that share a stamp differ by a jump, as under a coarse clock they don't."""
    assert run.times is not None
    steps = np.diff(run.times)
    if not ((steps == 0).any() and (steps > 0).any()):
        return False
    changes = np.nan_to_num(abs(np.diff(run.signal_matrix(), axis=0)))
    is_pair = (steps == 0) & changes.any(axis=1)
    driving_changes = changes[:, run.states.shape[1] :]
    usual_changes = driving_changes[steps > 0].mean(axis=0)
    is_jump = (driving_changes[is_pair] > JUMP * usual_changes).any(axis=1)
    return bool(2 * is_jump.sum() > is_pair.sum())


def with_one_row_a_stamp(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """An even grid has room for only the later side of a jump, whose input acts from then on."""
    if run.times is None:
        return run
    is_earlier = np.append(np.diff(run.times) == 0, False)
    if not is_earlier.any():
        return run
    repair = "left out {} row(s) from just before a jump, for the later row at the same time"
    place = f"{run.source}, {run.line(int(is_earlier.argmax()))}"
    report.add_repair(repair, place, int(is_earlier.sum()))
    return run.select(~is_earlier)
