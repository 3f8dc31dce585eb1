"""Exogenous signals: known, but not ours to choose, as the weather, a load or a set point are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, is_attribute_name, unknown
from gym_taskexp.sizes import MAX_NUMBERS, MAX_SIGNALS

Signals = Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False)
class Course:
    """The signals' values from `first_step` on, with one row a step. The last row holds."""

    names: tuple[str, ...]
    values: Array
    first_step: int = 0

    def at(self, step: int) -> Array:
        """The values at one step."""
        row = min(max(step - self.first_step, 0), len(self.values) - 1)
        return np.asarray(self.values[row])

    def window(self, step: int, count: int) -> Array:
        """The values at `count` steps from `step` on, one row a step."""
        rows = np.arange(count) + (step - self.first_step)
        return self.values.take(rows, axis=0, mode="clip")

    def by_name(self, step: int, count: int) -> dict[str, Array]:
        """The same window, as a `Trajectory` takes it."""
        return dict(zip(self.names, self.window(step, count).T, strict=True))

    def told(self, step: int, news: Signals | None) -> Course:
        """The course after news at `step`: for some signals, a value or a forecast that starts now.

        The past is dropped, so a controller that is told at every step does not grow.
        """
        if news is None:
            return self
        forecasts = _series(news)
        for name in forecasts.keys() - set(self.names):
            if not self.names:
                raise InputError(
                    f"got the exogenous signal {name!r}, and the task has none: "
                    f"give it Task(exogenous={{{name!r}: its usual value}})"
                )
            raise unknown("exogenous signal", name, self.names)
        steps_left = self.first_step + len(self.values) - step
        count = max([1, steps_left, *map(len, forecasts.values())])
        values = self.window(step, count)
        for name, forecast in forecasts.items():
            values[:, self.names.index(name)] = _held(forecast, count)
        return Course(self.names, values, step)


def usual_course(exogenous: Signals | None, horizon: int, taken: Sequence[str]) -> Course:
    """From a task's `exogenous`. `taken` has the names of its states and inputs."""
    series = _series({} if exogenous is None else exogenous)
    if len(series) > MAX_SIGNALS:
        raise InputError(f"exogenous has {len(series):,} signals: use at most {MAX_SIGNALS}")
    for name, values in series.items():
        if not is_attribute_name(name):
            raise InputError(
                f"an exogenous signal is named {brief(name)}: give a name that can follow `d.`"
            )
        if name in taken:
            raise InputError(
                f"{name} is an exogenous signal, and also a state or an input: list it only once"
            )
        if 1 < len(values) < horizon:
            raise InputError(
                f"exogenous[{name!r}] has {len(values):,} values: "
                f"give one number, or one for each of the {horizon:,} steps"
            )
    count = max(map(len, series.values()), default=1)
    columns = [_held(values, count) for values in series.values()]
    return Course(tuple(series), np.reshape(columns, (len(series), count)).T.copy())


def interpolated_among(interpolate: Any, names: Sequence[str]) -> Array:
    """For each of `names`, whether a task's `interpolate` lists it."""
    listed = [interpolate] if isinstance(interpolate, str) else interpolate
    if not isinstance(listed, list | tuple | set | frozenset):
        raise InputError(
            f"interpolate is {brief(interpolate)}: give a list of inputs or exogenous signals"
        )
    for name in listed:
        if name not in names:
            raise unknown("input or exogenous signal in interpolate", name, names)
    return np.array([name in listed for name in names], dtype=bool)


def logged_signals(exogenous: Signals | None, readings: int) -> dict[str, Array]:
    """A run's signals, with a value at each reading. The one at the last may be left out."""
    series = _series({} if exogenous is None else exogenous)
    for name, values in series.items():
        if len(values) not in (1, readings - 1, readings):
            raise InputError(
                f"exogenous[{name!r}] has {len(values):,} values: "
                f"give one for each of the run's {readings:,} readings"
            )
    return {name: _held(values, readings) for name, values in series.items()}


def _series(signals: Any) -> dict[str, Array]:
    """Each signal's values as a finite vector, which is not empty."""
    if not callable(getattr(signals, "items", None)):  # a DataFrame has them too
        raise InputError(
            f"exogenous is {brief(signals)}: give names and values, as in {{'outside': 5.0}}"
        )
    series = {}
    for name, given in signals.items():
        place = f"exogenous[{name!r}]"
        if given is None:
            raise InputError(f"{place} is None: give one number, or one for each step")
        values = np.atleast_1d(float_array(place, given))
        if values.ndim != 1 or not len(values):
            raise InputError(
                f"{place} has shape {values.shape}: give one number, or a flat one for each step"
            )
        if len(values) > MAX_NUMBERS:
            raise InputError(f"{place} has {len(values):,} values: give at most {MAX_NUMBERS:,}")
        if not np.isfinite(values).all():
            index = int(np.isfinite(values).argmin())
            raise InputError(f"{place} holds {values[index]} at [{index}]: give finite numbers")
        series[name] = values
    return series


def _held(values: Array, count: int) -> Array:
    return values.take(np.arange(count), mode="clip")
