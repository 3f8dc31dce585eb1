"""Twelve small rigs in plain NumPy, for the checks on logs, and the ways to drive them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array
from testbeds.physical import first_state


@dataclass(frozen=True)
class SmallRig:
    """`step(x, u, scales)` is the truth, at random scales near 1. `settings` go to the task."""

    step: Callable[[Array, Array, Array], Any]
    settings: dict[str, Any]
    start: tuple[float, ...]
    bounds: tuple[float, float]
    noise: tuple[float, ...]  # standard deviations, as is `sensor`
    sensor: float = 0.0
    measured_states: int | None = None  # the first so many, or all
    inputs: int = 1
    feedback: float = 0.0  # the gain on the first output
    period: float = 0.0  # if the first output is an angle that turns freely

    @functools.cached_property
    def task(self) -> Task:
        middle_input = np.full(self.inputs, np.mean(self.bounds))
        return Task(
            cost=cost,
            states=len(self.start),
            inputs=self.inputs,
            start=self.start,
            horizon=40,
            power=None,
            bounds=self.bounds,
            controller=LQR(about=(self.start, middle_input)),
            **self.settings,
        )


def cost(x: Array, u: Array) -> float:
    return (x[0] - 1) ** 2 + 0.01 * np.sum(u**2)


def greybox(step: Callable[..., Any], is_hidden: bool = True, **guesses: float) -> dict[str, Any]:
    parameters = {name: Parameter(g, g / 20, g * 20) for name, g in guesses.items()}
    measure = first_state if is_hidden else None
    return {"model": GreyBox(step=step, parameters=parameters, measure=measure)}


def heater(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return x[0] + 0.25 * (x[1] - x[0]), x[1] + p[0] * 0.02 * u[0] - p[1] * 0.04 * (x[1] - 20 * p[2])


def spindle(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return x[0] + 0.1 * x[1], x[1] + p[0] * 0.5 * u[0] - p[1] * 0.15 * x[1]


def tanks(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    between = 0.5 * math.sqrt(max(x[1], 0.0))
    lower = x[0] + between - p[1] * 0.55 * math.sqrt(max(x[0], 0.0))
    return lower, x[1] + p[0] * 0.2 * u[0] - between


def turntable(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    drag = p[2] * 0.002 * x[1] * abs(x[1])
    return x[0] + x[1], x[1] + p[0] * 0.6 * u[0] - p[1] * 0.1 * x[1] - drag


def spring(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    restoring = p[1] * 0.3 * x[0] + p[2] * 0.05 * x[0] ** 3
    return x[0] + 0.3 * x[1], 0.75 * x[1] + p[0] * 0.4 * u[0] - restoring


def room(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return (x[0] + p[0] * 0.1 * u[0] - p[1] * 0.15 * (x[0] - 10 * p[2]),)


def bath(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return (x[0] + p[0] * 0.3 * u[0] - p[1] * 0.06 * (x[0] - 18 * p[2]),)


def motor(x: Array, u: Array, p: Any) -> Any:
    mixing = np.array([[0.92, 0.25 * p[1]], [-0.1 * p[2], 0.55]])
    return mixing @ x + np.array([0.03, 0.4 * p[0]]) * u[0]


def oven(x: Array, u: Array, p: Any) -> Any:
    mixing = np.array([[0.8, 0.08 * p[2]], [0.06, 0.85]])
    return mixing @ x + np.array([[0.2 * p[0], 0.03], [0.02, 0.15 * p[1]]]) @ u + 2.0


def chain(x: Array, u: Array, p: Any) -> Any:
    mixing = np.array([[0.7, 0.2 * p[2], 0.0], [-0.3, 0.8, 0.1], [0.0, 0.2, 0.5]])
    return mixing @ x + np.array([[3 * p[0], 0.0], [0.0, 1.0], [1.0, 4 * p[1]]]) @ u


def affine(x: Array, u: Array) -> Array:
    return np.concatenate((x, u, np.ones(1)))


def cubic(x: Array, u: Array) -> tuple[float, ...]:
    return x[0], x[1], x[0] ** 3, u[0], 1.0


AFFINE = {"features": affine}
# The checks' thresholds were set on these.
DEVELOPMENT = {
    "lag": SmallRig(
        lambda x, u, p: 0.9 * x + 0.5 * p[0] * u, AFFINE, (0,), (-2, 2), (0.05,), feedback=0.5
    ),
    "oven": SmallRig(oven, AFFINE, (16, 20), (0, 20), (0.1, 0.1), inputs=2, feedback=0.7),
    "wheel": SmallRig(
        spindle, AFFINE, (0, 0), (-2, 3), (0.005, 0.05), feedback=0.2, period=2 * math.pi
    ),
    "room": SmallRig(
        room, AFFINE | {"sensor_var": None}, (12,), (0, 30), (0.1,), 0.2, feedback=1.0
    ),
    "heater": SmallRig(
        heater,
        greybox(heater, a=2, b=0.5, c=1.2),
        (20, 20),
        (0, 100),
        (0.02, 0.05),
        0.1,
        1,
        feedback=2.0,
    ),
    "spindle": SmallRig(
        spindle,
        greybox(spindle, a=0.5, b=2),
        (0, 0),
        (-2, 3),
        (0.002, 0.03),
        0.01,
        1,
        feedback=0.2,
        period=2 * math.pi,
    ),
}
UNSEEN = {
    "chain": SmallRig(chain, AFFINE, (0, 0, 0), (-1, 1), (0.2, 0.1, 0.3), inputs=2, feedback=0.05),
    "spring": SmallRig(spring, {"features": cubic}, (0, 0), (-1, 1), (0.01, 0.03), feedback=0.3),
    "motor": SmallRig(
        motor, AFFINE | {"sensor_var": None}, (0, 0), (-6, 6), (0.05, 0.1), 0.08, feedback=0.8
    ),
    "bath": SmallRig(
        bath, greybox(bath, False, a=2, b=0.5, c=1.3), (40,), (0, 10), (0.05,), 0.04, feedback=0.5
    ),
    "tanks": SmallRig(
        tanks, greybox(tanks, a=2, b=0.5), (6, 7), (3, 12), (0.03, 0.03), 0.05, 1, feedback=0.4
    ),
    "turntable": SmallRig(
        turntable,
        greybox(turntable, False, a=0.5, b=2, c=2),
        (0, 0),
        (-3, 5),
        (0.05, 0.1),
        0.1,
        feedback=0.01,
        period=360.0,
    ),
}


def record(
    rig: SmallRig,
    rng: np.random.Generator,
    drive: str = "white",
    *,
    delay: int = 0,
    overdrive: float = 1.0,
    rows: int = 300,
) -> tuple[Array, Array]:
    """Outputs and logged inputs. `drive` is white, held, step, dithered, feedback or jitter.

    The last four, and the `delay`, are for the first input. `overdrive` scales the commands, which
    the actuator clips.
    """
    low, high = rig.bounds
    middle = (low + high) / 2
    reach = (high - low) / 2
    scales = np.exp(rng.normal(0, 0.15, 3))
    hold = int(rng.integers(8, 30)) if drive == "held" else 1
    levels = np.repeat(rng.uniform(-1, 1, (rows, rig.inputs)), hold, axis=0)[:rows]
    inputs = middle + overdrive * reach * levels
    steady_input = np.full(rig.inputs, middle)
    x = np.array(rig.start, dtype=float)
    set_point = x if rig.period else settled(rig, x, steady_input, scales)
    if drive == "step":
        inputs[:, 0] = middle + 0.5 * reach * (np.arange(rows) >= rows // 10)
    if drive == "jitter":  # with the rig at rest, so that nothing else shows the input's effect
        steady_input[0] = 0.7 * high
        inputs[:, 0] = steady_input[0] + rng.normal(0, 1e-3 * reach, rows)
        x = settled(rig, set_point, steady_input, scales)

    outputs = [reading(rig, x, rng)]
    delayed = [middle] * delay
    for k in range(rows):
        if drive in ("dithered", "feedback"):
            dither = 0.4 * reach * levels[k, 0] if drive == "dithered" else 0.0
            error = outputs[-1][0] - set_point[0]
            inputs[k, 0] = np.clip(middle - rig.feedback * error + dither, low, high)
        applied = inputs[k].clip(low, high)
        delayed.append(steady_input[0] if drive == "jitter" else applied[0])
        applied[0] = delayed.pop(0)
        x = np.array(rig.step(x, applied, scales)) + rng.normal(0, rig.noise)
        outputs.append(reading(rig, x, rng))
    return np.array(outputs), inputs


def settled(rig: SmallRig, x: Array, u: Array, scales: Array) -> Array:
    for _ in range(200):
        x = np.array(rig.step(x, u, scales))
    return x


def reading(rig: SmallRig, x: Array, rng: np.random.Generator) -> Array:
    measured = x[: rig.measured_states]
    return measured + rng.normal(0, rig.sensor, len(measured))


def logged(outputs: Array, inputs: Array) -> Trajectory:
    """To four decimals, with a header on line 1."""
    lines = np.arange(len(outputs)) + 2
    return Trajectory(outputs.round(4), inputs.round(4), source="log.csv", lines=lines)
