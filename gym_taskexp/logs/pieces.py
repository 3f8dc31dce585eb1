"""From runs to unbroken trajectories."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.runs import Run
from gym_taskexp.logs.sampling import Clock, fill_lost_rows, gapless_steps, resample
from gym_taskexp.logs.sensors import between_readings, sensor_step
from gym_taskexp.logs.tables import Mask, Request, option
from gym_taskexp.trajectory import Trajectory


def cut(
    run: Run, clock: Clock | None, sample_time: float | None, request: Request
) -> list[Trajectory]:
    """The unbroken pieces of `run`. What they leave out goes to the request's account."""
    account, keep_missing = request.account, request.keep_missing
    # A run that is at the sample time already keeps its rows: interpolation would smooth noise.
    asked = request.sample_time
    new_step = asked if asked and clock and not clock.runs_at(asked) else None
    if asked or keep_missing:
        run = _with_slow_sensors_filled(run, new_step, request)
    if keep_missing and clock:
        logged, run = run.rows, fill_lost_rows(run, clock)
        if count := len(run.rows) - len(logged):
            line = run.columns[0].line(run.rows[np.argmin(np.diff(run.rows))])
            repair = "filled {} lost row(s) with no readings and the input held"
            account.note(repair, f"{run.source}, after {line}", count)
    usable = run.complete_steps(keep_missing)
    if not usable.all():
        _blame_slow_sensors(run, request)
    if run.times is not None:
        usable &= gapless_steps(run.times, clock, new_step) if clock else False
    if not usable.all():
        account.blame(run.why_unusable(int(usable.argmin()), keep_missing))
    if len(usable) == 0:
        account.blame(f"{run.source}: a run of one row")

    pieces = []
    kept_rows = 0
    all_lines = run.lines
    for start, stop in _stretches(usable):
        states, inputs = run.states[start : stop + 1], run.inputs[start:stop]
        lines = all_lines[start : stop + 1]
        if keep_missing and np.isnan(states).all():
            continue
        if new_step is not None and run.times is not None:
            states, inputs, rows = resample(run.times[start : stop + 1], states, inputs, new_step)
            lines = lines[rows]
        if len(inputs) == 0:
            account.blame(f"{run.source}: a stretch shorter than the sample time {new_step:g}")
            continue
        pieces.append(Trajectory(states, inputs, sample_time, run.source, lines, int(start)))
        kept_rows += stop + 1 - start
    account.dropped_rows += len(run.states) - kept_rows
    account.split_runs += len(pieces) > 1
    return pieces


def _times(run: Run) -> Array:
    return np.arange(len(run.rows), dtype=float) if run.times is None else run.times


def _with_slow_sensors_filled(run: Run, new_step: float | None, request: Request) -> Run:
    inputs = between_readings(_times(run), run.inputs, None)
    if (held := np.flatnonzero((np.isnan(run.inputs) > np.isnan(inputs)).any(axis=1))).size:
        place = f"{run.source}, {run.columns[0].line(run.rows[held[0]])}"
        request.account.note("held an input over {} row(s) between its values", place, len(held))
    if request.keep_missing or new_step is None:
        return replace(run, inputs=inputs)
    return replace(run, inputs=inputs, states=between_readings(_times(run), run.states, new_step))


def _blame_slow_sensors(run: Run, request: Request) -> None:
    slow = [
        (step, column.title)
        for column, signal in run.signals()
        if not (request.keep_missing and column.role == "states")
        and (step := sensor_step(_times(run), signal))
    ]
    if not slow:
        return
    step, title = max(slow)
    unit, fix = "", f"set {option('sample_time')} to {step:.3g} or more to resample"
    if run.times is None:
        unit, fix = " rows", f"set {option('time')} and {option('sample_time')} to resample"
    request.account.blame(f"{run.source}, {title} has a value only every {step:.3g}{unit}: {fix}")


def _stretches(usable: Mask) -> Iterator[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
