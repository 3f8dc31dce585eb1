"""Where a rig's states may go, and its outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, float_array, unknown

Bounds = tuple[Any, Any] | Mapping[str, tuple[float | None, float | None]]
_ROUNDING = 1e-9


class Limits(NamedTuple):
    """Bounds on each of some signals, which are infinite where it has none."""

    low: Array
    high: Array

    @property
    def bounded(self) -> Array:
        """The indices of the signals that have a bound."""
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))

    def widened(self) -> Limits:
        """By rounding's share, so that a signal may rest on its bound."""
        low, high = self
        return Limits(low - _ROUNDING * (1 + abs(low)), high + _ROUNDING * (1 + abs(high)))

    def broken_by(self, values: Array) -> Array:
        """Whether each entry of `values` (… × signals) breaks a bound, as NaN does."""
        low, high = self.widened()
        is_inside = (low <= values) & (values <= high)
        return np.asarray(~is_inside & (np.isfinite(low) | np.isfinite(high)))


def state_limits(bounds: Bounds | None, names: Sequence[str]) -> Limits:
    return read_bounds("state", bounds, names)


def read_bounds(kind: str, bounds: Bounds | None, names: Sequence[str]) -> Limits:
    """From a task's `state_bounds` or `output_bounds`, whose `kind` is "state" or "output"."""
    argument = f"{kind}_bounds"
    pair: Any = (None, None) if bounds is None else bounds
    if isinstance(bounds, Mapping):
        for name in bounds.keys() - set(names):
            raise unknown(f"{kind} in {argument}", name, names)
        pairs = [_pair(argument, bounds.get(name, (None, None))) for name in names]
        pair = [low for low, _ in pairs], [high for _, high in pairs]
    lows, highs = _pair(argument, pair)
    low = float_array(f"each side of {argument}", _none_as(-math.inf, lows), (len(names),))
    high = float_array(f"each side of {argument}", _none_as(math.inf, highs), (len(names),))
    for i in np.flatnonzero(~(low < high)).tolist():
        raise InputError(
            f"{argument} hold {names[i]} from {low[i]:g} to {high[i]:g}: "
            "give a low below its high, and None or inf for no bound"
        )
    return Limits(low, high)


def check_reachable(
    limits: Limits,
    names: Sequence[str],
    starts: Array,
    start_std: Array | None,
    noise_var: Array | None,
    horizon: int,
    risk: float,
) -> None:
    """Refuse bounds that `starts` (dx × n), or the noise alone, break more often than `risk`."""
    for i in limits.bounded:
        low, high = limits.low[i], limits.high[i]
        span = f"state_bounds hold {names[i]} from {low:g} to {high:g}"
        outside = limits.broken_by(starts.T)[:, i]
        if outside.mean() > risk:
            raise InputError(
                f"{span}, and it starts at {starts[i, outside][0]:g}: widen them, or move start"
            )
        spread = 0.0 if start_std is None else float(start_std[i])
        if np.mean([_beyond(x - low, high - x, spread) for x in starts[i]]) > risk:
            raise InputError(
                f"{span}, which start_std={spread:g} breaks more often than risk={risk:g}: "
                "widen them, or raise risk"
            )
        noise = 0.0 if noise_var is None else math.sqrt(noise_var[i])
        chance_from_middle = _beyond((high - low) / 2, (high - low) / 2, noise)
        if 1 - (1 - chance_from_middle) ** horizon > risk:
            raise InputError(
                f"{span}, which its noise of {noise:.3g} a step breaks more often than "
                f"risk={risk:g}, whatever the inputs: widen them, or raise risk"
            )


def check_first_outputs(limits: Limits, names: Sequence[str], outputs: Array) -> None:
    """Refuse bounds that all the first `outputs` (dy × n) of some plausible rigs break."""
    for j in np.flatnonzero(limits.broken_by(outputs.T).all(axis=0)).tolist():
        raise InputError(
            f"output_bounds hold {names[j]} from {limits.low[j]:g} to {limits.high[j]:g}, "
            f"and it starts at {outputs[j, 0]:g}: widen them, or move start"
        )


def _beyond(below: float, above: float, spread: float) -> float:
    """The chance that a normal deviation exceeds the room `below` or `above`."""
    if not spread:
        return 0.0
    return sum(math.erfc(room / spread / math.sqrt(2)) / 2 for room in (below, above))


def _pair(argument: str, value: Any) -> Any:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(
            f"{argument} has {brief(value)}: give (low, high), or {{name: (low, high)}}"
        )
    return value


def _none_as(end: float, side: Any) -> Any:
    if isinstance(side, tuple | list):
        return [end if value is None else value for value in side]
    return end if side is None else side
