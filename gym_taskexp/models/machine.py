"""A model as kernels see it: one address, behind which are its step and its measurement.

Kernels keep *points*, whose rows are [x, u, remembered inputs], with one point a column. So a cost
can be called on them as they are. θ is flat, with one column for all points or one for each. `work`
has `Machine.work_rows` rows and as many columns as the points.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.signals import Delays
from gym_taskexp.native import PointFunction, call, inner_kernel, kernel, raise_pending, routine
from gym_taskexp.native.kernels import address_of, array_at

_WHOLE = ["function", "sensor", "states", "inputs", "width", "outputs", "parameters", "rows"]
_WHOLE += ["results", "queue", "holds_input", "reads_new_input", "delays"]
_TABLE = np.dtype([("entries", "i8", 4), *((name, "i8") for name in _WHOLE), ("sample_time", "f8")])
_SENSE = 16  # bytes from the step's entry to the measurement's


@dataclass(frozen=True, eq=False)
class Machine:
    """`stepper` makes a step of the user's `function`. With no `sensor`, the outputs are x.

    holds_input: the sensor feels the input that acted last, so the state remembers that.
    reads_new_input: it feels the one that is about to act, as in a log of simultaneous readings.
    """

    stepper: Callable[..., int]
    function: PointFunction
    sensor: PointFunction | None
    state_dim: int
    parameters: int
    delays: Delays
    sample_time: float = 1.0
    holds_input: bool = False
    reads_new_input: bool = False

    @property
    def input_dim(self) -> int:
        return len(self.delays.fixed)

    @property
    def output_dim(self) -> int:
        return self.state_dim if self.sensor is None else self.sensor.width

    @property
    def memory(self) -> int:
        """Rows of remembered inputs: the held one, then those of 1, 2, … steps ago."""
        return self.input_dim * (self.holds_input + self.delays.longest)

    @property
    def rows(self) -> int:
        return self.state_dim + self.input_dim + self.memory

    @property
    def work_rows(self) -> int:
        results = max(self.function.width, self.output_dim, 7 * self.state_dim)
        return results + self.state_dim + self.input_dim

    @cached_property
    def address(self) -> int:
        return int(self._tables[0].ctypes.data)

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        delays = np.array([self.delays.fixed, self.delays.named], dtype=float)
        sense = address_of(_sense) if self.sensor else address_of(_read_state)
        functions = self.function.address, self.sensor.address if self.sensor else 0
        sizes = self.state_dim, self.input_dim, self.function.width, self.output_dim
        row = ([address_of(self.stepper), 0, sense, 0], *functions, *sizes, self.parameters)
        results = self.work_rows - self.state_dim - self.input_dim
        memory = self.delays.longest, self.holds_input, self.reads_new_input, delays.ctypes.data
        return np.array([(*row, self.rows, results, *memory, self.sample_time)], _TABLE), delays

    def __reduce__(self) -> tuple[Any, ...]:  # addresses mean nothing in another process
        return Machine, tuple(getattr(self, field.name) for field in fields(self))

    def points(self, states: Array, inputs: Array) -> Array:
        """Points from full states and inputs."""
        return np.concatenate(
            [states[: self.state_dim], inputs, states[self.state_dim :]], dtype=float
        ).copy()

    def step(self, states: Array, inputs: Array, parameters: Array) -> Array:
        points = self.points(states, inputs)
        self._run(0, points, parameters)
        return np.concatenate([points[: self.state_dim], points[self.rows - self.memory :]])

    def measure(self, states: Array, parameters: Array) -> Array:
        if self.sensor is None:
            return states[: self.state_dim].copy()
        points = self.points(states, np.zeros((self.input_dim, states.shape[1])))
        return self._run(_SENSE, points, parameters)[: self.output_dim]

    def _run(self, entry: int, points: Array, parameters: Array) -> Array:
        if len(points) != self.rows or parameters.shape[1] not in (1, points.shape[1]):
            raise ValueError(f"points {points.shape} and θ {parameters.shape} do not fit the model")
        work = np.empty((self.work_rows, points.shape[1]))
        _enter(self.address, entry, points, parameters, work)
        raise_pending()
        return work


@routine
def advance(machine: int, points: Array, theta: Array, work: Array) -> None:
    """Step `points` in place, without noise. A model with features leaves φ in `work`."""
    call(machine, points, theta, machine, work)


@routine
def sense(machine: int, points: Array, theta: Array, work: Array) -> None:
    """Leave the outputs, without noise, in the first rows of `work`."""
    call(machine + _SENSE, points, theta, machine, work)


@kernel
def _enter(machine: int, entry: int, points: Array, theta: Array, work: Array) -> None:
    call(machine + entry, points, theta, machine, work)


@functools.partial(inner_kernel, inline="always")
def unpack(count: int, points: Any, theta: Any, stride: int, machine: int, work: Any) -> Any:
    """The table and the arrays that an entry's pointers stand for."""
    table = array_at(machine, (1,), _TABLE)[0]
    return (
        table,
        array_at(points, (table.rows, count), np.float64),
        array_at(theta, (table.parameters, stride), np.float64),
        array_at(work, (table.results + table.states + table.inputs, count), np.float64),
    )


@routine
def copy_rows(source: Array, target: Array, rows: int) -> None:
    for i in range(rows):
        for k in range(target.shape[1]):
            target[i, k] = source[i, k]


@routine
def _delayed(table: Any, points: Array, theta: Array, out: Array) -> None:
    """Fill `out` with the inputs that act now."""
    dx, du, longest = table.states, table.inputs, table.queue
    delays, queue = array_at(table.delays, (2, du), np.float64), table.rows - longest * du
    for i in range(du):
        index = int(delays[1, i])
        for k in range(points.shape[1]):
            steps = delays[0, i] if index < 0 else theta[index, k % theta.shape[1]]
            steps = min(steps, longest) if steps > 0 else 0.0
            whole = int(steps)
            value = points[queue + (whole - 1) * du + i if whole else dx + i, k]
            if steps > whole:
                value += (steps - whole) * (points[queue + whole * du + i, k] - value)
            out[i, k] = value


@routine
def take_input(table: Any, points: Array, theta: Array, acting: Array) -> None:
    """Fill `acting` with [x, the input that acts now]. The memory moves on a step."""
    dx, du = table.states, table.inputs
    copy_rows(points, acting, dx + du)
    if table.queue:
        _delayed(table, points, theta, acting[dx:])
        queue = table.rows - table.queue * du
        for row in range(table.rows - 1, queue - 1, -1):
            source = row - du if row - du >= queue else dx + row - queue
            for k in range(points.shape[1]):
                points[row, k] = points[source, k]
    if table.holds_input:
        copy_rows(acting[dx:], points[dx + du :], du)


def product_step(count: int, p: Any, t: Any, stride: int, machine: int, w: Any) -> int:
    """x' = A φ(x, u)."""
    table, points, theta, work = unpack(count, p, t, stride, machine, w)
    width = table.width
    acting = work[table.results :] if table.queue else points
    if table.queue:
        take_input(table, points, theta, acting)
    call(table.function, acting, theta, 0, work)
    for i in range(table.states):
        row = points[i]
        for k in range(count):
            row[k] = 0.0
        grouped = width // 4 * 4 if stride == 1 else 0
        for j in range(0, grouped, 4):  # in fours, to spare loads and stores
            at = i * width + j
            a, b, c, d = theta[at, 0], theta[at + 1, 0], theta[at + 2, 0], theta[at + 3, 0]
            for k in range(count):
                total = row[k] + a * work[j, k] + b * work[j + 1, k]
                row[k] = total + c * work[j + 2, k] + d * work[j + 3, k]
        for j in range(grouped, width):
            weights, phi = theta[i * width + j], work[j]
            if stride == 1:
                weight = weights[0]
                for k in range(count):
                    row[k] += weight * phi[k]
            else:
                for k in range(count):
                    row[k] += weights[k] * phi[k]
    return 0


def direct_step(count: int, p: Any, t: Any, stride: int, machine: int, w: Any) -> int:
    """x' = step(x, u, θ)."""
    table, points, theta, work = unpack(count, p, t, stride, machine, w)
    take_input(table, points, theta, work)
    call(table.function, work, theta, 0, points)
    return 0


def _read_state(count: int, p: Any, t: Any, stride: int, machine: int, w: Any) -> int:
    table, points, _, work = unpack(count, p, t, stride, machine, w)
    copy_rows(points, work, table.states)
    return 0


def _sense(count: int, p: Any, t: Any, stride: int, machine: int, w: Any) -> int:
    table, points, theta, work = unpack(count, p, t, stride, machine, w)
    dx, du = table.states, table.inputs
    felt = work[table.results :] if table.holds_input else points
    if table.holds_input:
        copy_rows(points, felt, dx)
        if table.reads_new_input:
            _delayed(table, points, theta, felt[dx:])
        else:
            copy_rows(points[dx + du :], felt[dx:], du)
    call(table.sensor, felt, theta, 0, work)
    return 0
