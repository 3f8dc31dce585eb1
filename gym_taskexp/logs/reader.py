"""`read_logs`, and the pipeline from its sources to trajectories."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.arguments import checked_request, checked_sources
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.runs import recorded_runs
from gym_taskexp.logs.sources import Source, open_logs
from gym_taskexp.logs.time.clock import on_its_clock
from gym_taskexp.logs.time.sample_time import RunSampling, choose_sample_time, measure_sampling
from gym_taskexp.logs.trajectories import cut_at_gaps
from gym_taskexp.trajectory import Trajectory


def read_logs(
    paths: Any,
    states: str | int | Iterable[str | int],
    inputs: str | int | Iterable[str | int] = (),
    *,
    exogenous: str | Iterable[str] | Mapping[str, str | int] = (),
    interpolate: str | int | Iterable[str | int] = (),
    until: str | int | Iterable[str | int] = (),
    time: str | int | Sequence[str | int] | None = None,
    time_unit: float | None = None,
    episode: str | int | None = None,
    sample_time: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_missing: bool = False,
    keep_times: bool | None = None,
    max_gap: float | None = None,
) -> list[Trajectory]:
    """Read measured runs from text, Excel, Parquet, MATLAB and NumPy files, folders or frames.

    Row k holds the state x[k] and the input u[k] applied from then on. A run is split at a missing
    value or a gap in time, and its pieces share one `source`. One warning says what was dropped
    or repaired.

    Args:
        paths: A file, a folder, or a pandas or polars frame; or several. A file may hold up to
            500 MB, unpacked. `"book.xlsx:name"` is one sheet.
        states: Columns, by name or by number from 0. In a folder whose files stand side by side
            as one run, `"input.csv:1"` is column 1 of that file.
        inputs: Columns, as for `states`, or none. The last row's inputs may be missing.
        exogenous: The columns of exogenous signals: their names, or `{name: column}`.
        interpolate: The inputs and exogenous signals that vary linearly between rows. This is
            how their holes are filled and how they are resampled; the fit follows the task's.
        until: Those whose value acted until its row's stamp, as a cycler's current does.
        time: A column of numbers, dates or clock times, which gives the sample time and the gaps;
            or a pair, the dates and then the clock times.
        time_unit: The model's unit of time, in the column's: 3600 turns seconds into hours.
        episode: A column that tells apart the runs in one file.
        sample_time: Resample every run to this step, in the model's unit.
        encoding: The text's encoding, where it is not found by itself.
        decimal: `"."` or `","`, where the numbers leave it open.
        keep_missing: Keep a missing state reading as NaN, and split nothing there. Up to three
            lost rows in a timed log become rows of NaN, with the input held.
        keep_times: True keeps each row's own time, for a model with `rates`. False gives one even
            clock, as other models need. By default, only logs with no such clock keep their times.
        max_gap: The longest time that an input or a signal is carried over, without a row or a
            value. By default that is 4.5 of the slowest steps that are usual in the log.

    Returns:
        One trajectory for each unbroken piece of each run.

    Raises:
        InputError: The logs are wrong or ambiguous. The message gives the place and the fix.

    Example:
        >>> import polars as pl
        >>> from gym_taskexp import read_logs
        >>> log = pl.DataFrame({"t": [0, 5, 10], "level": [1.0, 1.5, 1.8], "pump": [2, 1, 0]})
        >>> (run,) = read_logs(log, states="level", inputs="pump", time="t")
        >>> run.states.tolist(), run.inputs.tolist(), run.sample_time
        ([[1.0], [1.5], [1.8]], [[2.0], [1.0]], 5.0)
    """
    request = checked_request(
        states,
        inputs,
        exogenous=exogenous,
        interpolate=interpolate,
        until=until,
        time=time,
        time_unit=time_unit,
        episode=episode,
        sample_time=sample_time,
        encoding=encoding,
        decimal=decimal,
        keep_missing=keep_missing,
        keep_times=keep_times,
        max_gap=max_gap,
    )
    trajectories = read_trajectories(checked_sources(paths), request)
    warn_of_repairs(request)
    return trajectories


def read_trajectories(sources: Sequence[Source], request: ReadRequest) -> list[Trajectory]:
    """Run every stage of the reader. Losses and repairs go to the request's report."""
    report = request.report
    if request.sample_time is not None and not request.has("time"):
        raise InputError(f"resampling needs the column of times: set {option('time')}")
    if request.time_unit != 1 and not request.has("time"):
        raise InputError(f"time_unit converts the column of times: set {option('time')}")

    runs = []
    for log in open_logs(sources, request):
        for run in recorded_runs(log, request):
            runs.append(on_its_clock(run, request))

    samplings = [measure_sampling(run) for run in runs]
    is_open = request.keep_times is None and request.sample_time is None
    if is_open and any(map(_is_uneven, runs, samplings)):
        request = replace(request, keep_times=True)
    sample_time = None if request.keep_times else choose_sample_time(samplings, request)

    trajectories = []
    for run, sampling in zip(runs, samplings, strict=True):
        trajectories += cut_at_gaps(run, sampling, sample_time, request)
    if not trajectories:
        raise InputError(
            f"the logs hold no transition ({report.first_loss}): "
            "give two complete rows of one run, one sample time apart"
        )
    return trajectories


def _is_uneven(run: LoggedRun, sampling: RunSampling | None) -> bool:
    if run.times is None or sampling is None:
        return False
    return not sampling.is_even or sampling.has_several_rates or 0 in np.diff(run.times)


def warn_of_repairs(request: ReadRequest) -> None:
    """Give one warning, which points at the line that called the public function."""
    if lines := request.report.lines():
        warnings.warn("; ".join(lines), stacklevel=3)
