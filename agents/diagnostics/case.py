"""Some runs end to end, with the model that fits them and what that leaves unexplained."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from agents.diagnostics.places import Outlier, Place, describe_places
from agents.estimation.posterior import Posterior, Prediction
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.trajectory import Trajectory, part

Mask = NDArray[np.bool_]
Rows = NDArray[np.int64]

# An error below this share of a signal's spread is that of arithmetic, not of the rig.
EXACT = 1e-5
_MOST_BRIDGES = 200


class Finding(NamedTuple):
    """A fault, and the case without it. A robust fit takes that, given a `repair` or `outliers`.

    Several checks find outliers, so those are worded at the end, in one line. With neither those
    nor a `warning`, there is no fault, and every fit takes the case.
    """

    mended: Case
    warning: str = ""
    repair: str = ""
    outliers: tuple[Outlier, ...] = ()


class Case:
    """Arrays have a row for each reading. Nothing is fitted until it is asked for.

    If the runs are `held_out`, `prior` is a finished fit, and they only test it.
    """

    def __init__(
        self, prior: Posterior, runs: Sequence[Trajectory], held_out: bool = False
    ) -> None:
        self.prior, self.task, self.held_out = prior, prior.task, held_out
        self.runs = [run for run in runs if len(run)]
        sizes = [len(run) + 1 for run in self.runs]
        self.edges = np.cumsum([0, *sizes])
        self.run_of = np.repeat(np.arange(len(sizes)), sizes)
        self.steps = np.arange(self.edges[-1]) - self.edges[self.run_of]
        self.outputs = np.vstack([run.states for run in self.runs])
        self.inputs = np.vstack([u for run in self.runs for u in (run.inputs, run.inputs[-1:])])
        self.is_applied = np.append(self.steps[1:] > 0, False)

    def with_runs(self, runs: Sequence[Trajectory]) -> Case:
        return Case(self.prior, runs, self.held_out)

    def changed(self, outputs: Array | None = None, inputs: Array | None = None) -> Case:
        y = self.outputs if outputs is None else outputs
        u = self.inputs if inputs is None else inputs
        spans = zip(self.runs, itertools.pairwise(self.edges), strict=True)
        return self.with_runs(
            [replace(r, states=y[a:b], inputs=u[a : b - 1]) for r, (a, b) in spans]
        )

    def window(self, start: int, stop: int) -> Case:
        is_kept = self.is_applied & (np.arange(len(self.steps)) >= start)
        spans = ((a, self.steps[a], b - a) for a, b in stretches(is_kept[:stop]))
        return self.with_runs([part(self.runs[self.run_of[a]], k, k + n) for a, k, n in spans])

    def without(self, readings: Mask) -> Case:
        return self.changed(np.where(readings, np.nan, self.outputs))

    def judged_by(self, other: Case) -> Case:
        """These runs under the model of `other`, whose runs begin and end at the same rows."""
        case = self.with_runs(self.runs)
        case.posterior = other.posterior
        return case

    @cached_property
    def posterior(self) -> Posterior:
        return self.prior if self.held_out else self.prior.updated(*self.runs)

    @cached_property
    def delays(self) -> Array:
        return self.task.dynamics.delays.at(self.posterior.mean)

    @cached_property
    def prediction(self) -> Prediction:
        earlier = [] if self.held_out else [run for run in self.task.prior.data if len(run)]
        found = self.posterior.predictions([*earlier, *self.runs], self.held_out)[len(earlier) :]
        return Prediction(*map(np.vstack, zip(*found, strict=True)))

    @cached_property
    def errors(self) -> Array:
        """The innovations, with those that the model expected to be large scaled to the usual."""
        _, errors, stds, *_ = self.prediction
        swell = np.fmax(stds / quantiles(stds, 0.5), 1.0)
        # The first readings place the model, and show inputs from before the log.
        is_early = self.steps <= math.ceil(self.delays.max())
        return np.where(is_early[:, None] | np.isinf(errors), np.nan, errors / swell)

    @cached_property
    def expected(self) -> Array:
        """Each output from the readings before it, across a stretch of missing ones too."""
        values, lead = self.prediction.one_step.copy(), 1 + self.task.dynamics.delays.longest
        is_gap = np.isnan(self.outputs).any(axis=1) & (self.steps >= lead)
        gaps = [(a, b) for a, b in stretches(is_gap) if np.isnan(values[a:b]).any()]
        for a, b in sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_BRIDGES]:
            run, step = self.runs[self.run_of[a]], self.steps[a]
            bridge = part(run, step - lead, step + b - a - 1)
            values[a:b] = self.posterior.predictions([bridge], True)[0].free_run[lead:]
        return values

    def noise(self, share: float = 0.9) -> Array:
        """The errors' standard deviation, from this `share` of them, and no finer than a sensor."""
        usual = quantiles(np.abs(self.errors), share) / ndtri((1 + share) / 2)
        return np.asarray(np.maximum(usual, np.maximum(self.resolution / 2, EXACT * self.spread)))

    @cached_property
    def resolution(self) -> Array:
        """The step to which each output is rounded, or next to nothing."""
        return np.array([resolution_of(column[~np.isnan(column)]) for column in self.outputs.T])

    @cached_property
    def spread(self) -> Array:
        low, middle, high = (quantiles(self.outputs, share) for share in (0.1, 0.5, 0.9))
        return np.asarray(high - low + 1e-6 * np.abs(middle) + 1e-300)

    @cached_property
    def smooth(self) -> Array:
        """The outputs, with those that the task says are angles unwrapped."""
        return self.unwrapped(self.task.dynamics.periods)

    def unwrapped(self, periods: Array) -> Array:
        values = self.outputs.copy()
        for j, (a, b) in itertools.product(np.flatnonzero(periods), itertools.pairwise(self.edges)):
            rows = a + np.flatnonzero(~np.isnan(values[a:b, j]))
            values[rows, j] = np.unwrap(values[rows, j], period=periods[j])
        return values

    def gaps(self, predicted: Array) -> Array:
        return wrapped(self.outputs - predicted, self.task.dynamics.periods)

    def places(self, rows: Rows) -> str:
        return describe_places(map(self.place, rows))

    @property
    def sources(self) -> str:
        names = list(dict.fromkeys(run.source or "the runs" for run in self.runs))
        return names[0] if len(names) == 1 else f"all {len(names)} runs, from {Path(names[0]).name}"

    def place(self, row: int) -> Place:
        run, step = self.runs[self.run_of[row]], int(self.steps[row])
        if run.lines is None:
            return Place(run.source or "a run", "step", run.first_step + step)
        return Place(run.source or "a run", "line", int(run.lines[step]))


def advantage(errors: Array, others: Array, floor: Array) -> float:
    """In nats, how much better `errors` are than `others`, on the readings that both have."""
    is_shared = ~np.isnan(errors + others)
    counts = is_shared.sum(axis=0)
    own, other = (
        np.sum(np.where(is_shared, each / floor, 0.0) ** 2, axis=0) + counts + 1e-300
        for each in (errors, others)
    )
    return float(counts @ np.log(other / own) / 2)


def quantiles(values: Array, share: float) -> Array:
    """Of each column's finite values, or 0 if it has none."""
    columns = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.quantile(column, share) if column.size else 0.0 for column in columns])


def stretches(mask: Mask) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def resolution_of(readings: Array) -> float:
    gaps = np.diff(np.unique(readings))
    if not gaps.size:
        return 0.0
    return float(np.quantile(gaps, 0.25 if len(gaps) < len(readings) / 2 else 0.0, method="lower"))
