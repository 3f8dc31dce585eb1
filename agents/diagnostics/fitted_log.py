"""What a check looks at: runs end to end, the model fitted to them, and its errors."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from agents.diagnostics.columns import TINY, Mask, Rows, quantiles, resolution_of, stretches
from agents.diagnostics.wording import Place, describe_places
from agents.estimation.posterior import Posterior, Prediction
from gym_taskexp.checks import Array, InputError
from gym_taskexp.models.angles import wrapped
from gym_taskexp.trajectory import Trajectory, part

# An error below this share of a signal's range comes from the arithmetic, not from the rig.
_ARITHMETIC_ERROR = 1e-5
_MOST_BRIDGED_GAPS = 200


class CheckSettings(NamedTuple):
    """What the checks must know of the estimator. `checklist` chooses them."""

    fits_first_states: bool
    dead_time_rows: int  # how many rows of a long log each trial of a dead time refits
    sensor_var_owner: str  # the class whose argument `sensor_var` is, for advice


class FittedLog:
    """Runs end to end, in arrays with a row for each reading. It fits when it is first asked.

    Attributes:
        prior: What is known without these runs. If they are held out, it is a finished fit, which
            they only test.
        outputs, inputs: The readings (rows × dy), and the input given after each (rows × du).
        signals: The exogenous signals that the model reads.
        drive, drive_names: The inputs, and then those signals.
        is_applied: False at a run's last row, whose input only repeats the one before.
        run_edges: The first row of each run, and then the number of rows.
        run_index, steps: For each row, its run and its step in that run.
    """

    def __init__(
        self,
        prior: Posterior,
        runs: Sequence[Trajectory],
        settings: CheckSettings,
        is_held_out: bool = False,
    ) -> None:
        self.prior = prior
        self.task = prior.task
        self.settings = settings
        self.is_held_out = is_held_out
        self._origin: FittedLog | None = None
        self.runs = [run for run in runs if len(run)]
        sizes = [len(run) + 1 for run in self.runs]
        self.run_edges = np.cumsum([0, *sizes])
        self.run_index = np.repeat(np.arange(len(sizes)), sizes)
        self.steps = np.arange(sum(sizes)) - self.run_edges[self.run_index]
        self.outputs = np.vstack([run.states for run in self.runs])
        self.inputs = np.vstack([u for run in self.runs for u in (run.inputs, run.inputs[-1:])])
        self.is_applied = np.append(self.steps[1:] > 0, False)
        signals = self.task.dynamics.signals_read
        columns = [np.concatenate([run.exogenous[name] for run in self.runs]) for name in signals]
        self.drive = np.column_stack([self.inputs, *columns])
        self.signals = self.drive[:, self.task.input_dim :]
        self.drive_names = (*self.task.input_names, *signals)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def run_spans(self) -> list[tuple[int, int]]:
        """The start and the stop of each run's rows."""
        return list(itertools.pairwise(self.run_edges.tolist()))

    @cached_property
    def intervals(self) -> Array:
        """The length of the step from each row, in sample times. It is 0 from a run's last."""
        return np.concatenate([np.append(self.task.dynamics.intervals_of(r), 0) for r in self.runs])

    def is_interpolated(self, column: int) -> bool:
        """Whether the task interpolates this column of the drive."""
        names = (*self.task.input_names, *self.task.exogenous_names)
        return bool(self.task.is_interpolated[names.index(self.drive_names[column])])

    def run_part(self, start: int, stop: int) -> Trajectory:
        """The transitions from row `start` to row `stop`, which must be in one run."""
        step = int(self.steps[start])
        return part(self.runs[self.run_index[start]], step, step + stop - start)

    # Edited copies. Each has a fit of its own: a trial, which starts from this log's.

    def with_runs(self, runs: Sequence[Trajectory]) -> FittedLog:
        log = FittedLog(self.prior, runs, self.settings, self.is_held_out)
        log._origin = self if self._origin is None or "posterior" in vars(self) else self._origin
        return log

    def with_outputs(self, outputs: Array) -> FittedLog:
        spans = zip(self.runs, self.run_spans, strict=True)
        return self.with_runs([replace(run, states=outputs[slice(*span)]) for run, span in spans])

    def with_drive(self, drive: Array) -> FittedLog:
        """`drive` may also be just the inputs."""
        inputs, signals = np.hsplit(drive, [self.task.input_dim])
        names = self.drive_names[self.task.input_dim :]
        runs = []
        for run, (start, stop) in zip(self.runs, self.run_spans, strict=True):
            applied = inputs[start : stop - 1]
            # The input on the last row is not among these, and would not suit an edit before it.
            last_input = run.last_input if (applied[-1] == run.inputs[-1]).all() else None
            exogenous = {**run.exogenous, **dict(zip(names, signals[start:stop].T, strict=False))}
            runs.append(replace(run, inputs=applied, last_input=last_input, exogenous=exogenous))
        return self.with_runs(runs)

    def without_readings(self, readings: Mask) -> FittedLog:
        return self.with_outputs(np.where(readings, np.nan, self.outputs))

    def window(self, start: int, stop: int) -> FittedLog:
        is_inside = self.is_applied & (np.arange(len(self)) >= start)
        return self.with_runs([self.run_part(*span) for span in stretches(is_inside[:stop])])

    def under(self, posterior: Posterior) -> FittedLog:
        """These runs under a fit to others, which must begin and end at the same rows."""
        log = self.with_runs(self.runs)
        log.posterior = posterior
        return log

    # The fit.

    @cached_property
    def posterior(self) -> Posterior:
        if self.is_held_out:
            return self.prior
        if self._origin is not None:
            with contextlib.suppress(InputError, RuntimeError):  # the origin may have no fit
                return self.prior.updated_near(self._origin.posterior, self.runs)
        return self.prior.updated(*self.runs)

    def searched(self) -> FittedLog:
        """This log under a fit that can be reported, which a trial cannot."""
        return self.under(self.prior.updated(*self.runs)) if self.posterior.is_trial else self

    @cached_property
    def delays(self) -> Array:
        """Each input's dead time in steps, as the task gives it or the fit finds it."""
        return self.task.dynamics.delays.at(self.posterior.mean)

    @property
    def longest_delay(self) -> int:
        """In rows, of the length that most have."""
        if not self.delays.any():
            return 0
        return math.ceil(self.delays.max() / np.median(self.intervals[self.intervals > 0]))

    @cached_property
    def prediction(self) -> Prediction:
        # A filter predicts all the runs that it has fitted at once, the prior's among them.
        earlier = () if self.is_held_out else getattr(self.prior, "runs", ())
        each_run = self.posterior.predictions([*earlier, *self.runs], self.is_held_out)
        return Prediction(*map(np.vstack, zip(*each_run[len(earlier) :], strict=True)))

    @cached_property
    def error_inflation(self) -> Array:
        """By what factor the model expects each error to be larger than usual, as after a gap."""
        stds = self.prediction.error_std
        return np.asarray(np.fmax(stds / quantiles(stds, 0.5), 1.0))

    @cached_property
    def errors(self) -> Array:
        """The one-step errors, each scaled to the usual size."""
        errors = self.prediction.errors
        # The first readings place the model, and show inputs from before the log.
        is_early = (self.steps <= self.longest_delay)[:, None]
        return np.where(is_early | np.isinf(errors), np.nan, errors / self.error_inflation)

    @cached_property
    def expected_outputs(self) -> Array:
        """Each output from the readings before it, across a stretch of missing ones too."""
        values = self.prediction.one_step.copy()
        lead = 1 + self.task.dynamics.delays.longest
        is_gap = np.isnan(self.outputs).any(axis=1) & (self.steps >= lead)
        gaps = [(a, b) for a, b in stretches(is_gap) if np.isnan(values[a:b]).any()]
        gaps.sort(key=lambda gap: gap[1] - gap[0], reverse=True)
        for start, stop in gaps[:_MOST_BRIDGED_GAPS]:
            bridge = self.run_part(start - lead, stop - 1)
            (prediction,) = self.posterior.predictions([bridge], True)
            values[start:stop] = prediction.free_run[lead:]
        return values

    def errors_of(self, predicted: Array) -> Array:
        """The readings less `predicted`, the short way round for angles."""
        return wrapped(self.outputs - predicted, self.task.dynamics.periods)

    # Each output's scales.

    @cached_property
    def noise_std(self) -> Array:
        """The errors' standard deviation, which a tenth of outliers does not move."""
        return self.noise_std_from(0.9)

    def noise_std_from(self, share: float) -> Array:
        """From the smallest `share` of the errors, and no finer than sensor and arithmetic are."""
        std = quantiles(np.abs(self.errors), share) / ndtri((1 + share) / 2)
        return np.asarray(np.maximum(std, np.maximum(self.resolution / 2, self.least_error)))

    @cached_property
    def least_error(self) -> Array:
        """The size below which errors are those of the arithmetic, and evidence of nothing."""
        # A log that mostly rests has no spread, so the excursions that the model predicts count.
        excursions = np.abs(self.outputs - quantiles(self.outputs, 0.5))
        is_predicted = np.abs(self.errors) < 0.01 * excursions
        largest = excursions.max(axis=0, where=is_predicted, initial=0.0)
        return np.asarray(_ARITHMETIC_ERROR * np.maximum(self.spread, largest))

    @cached_property
    def resolution(self) -> Array:
        """The step to which each output is rounded, or next to nothing."""
        return np.array([resolution_of(column[~np.isnan(column)]) for column in self.outputs.T])

    @cached_property
    def spread(self) -> Array:
        """The range of the middle 80% of each output's readings."""
        low, middle, high = (quantiles(self.outputs, share) for share in (0.1, 0.5, 0.9))
        return np.asarray(high - low + 1e-6 * np.abs(middle) + TINY)

    @cached_property
    def unwrapped_outputs(self) -> Array:
        """The outputs, with those that the task says are angles unwrapped."""
        return self.unwrapped(self.task.dynamics.periods)

    def unwrapped(self, periods: Array) -> Array:
        values = self.outputs.copy()
        for j, (start, stop) in itertools.product(np.flatnonzero(periods), self.run_spans):
            rows = start + np.flatnonzero(~np.isnan(values[start:stop, j]))
            values[rows, j] = np.unwrap(values[rows, j], period=periods[j])
        return values

    def rows_read(self, output: int) -> Rows:
        return np.flatnonzero(~np.isnan(self.outputs[:, output]))

    # Places, for warnings.

    def place(self, row: int) -> Place:
        run = self.runs[self.run_index[row]]
        step = int(self.steps[row])
        if run.lines is None:
            return Place(run.source or "a run", "step", run.first_step + step)
        return Place(run.source or "a run", "line", int(run.lines[step]))

    def describe_rows(self, rows: Rows) -> str:
        return describe_places(map(self.place, rows))

    def describe_sources(self) -> str:
        names = list(dict.fromkeys(run.source or "the runs" for run in self.runs))
        if len(names) == 1:
            return names[0]
        return f"all {len(names)} runs, from {Path(names[0]).name}"
