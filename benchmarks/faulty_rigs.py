"""Small rigs in plain NumPy, and the logs that they write when something is wrong."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array


@dataclass(frozen=True)
class Rig:
    """`step` is the truth, at random `scales` near 1. The first `seen` states are measured."""

    step: Callable[[Array, Array, Array], Any]
    settings: dict[str, Any]
    start: tuple[float, ...]
    bounds: tuple[float, float]
    noise: tuple[float, ...]
    sensor: float = 0.0
    seen: int = 0
    inputs: int = 1
    feedback: float = 0.0  # the gain on the first output
    period: float = 0.0  # if the first output is an angle that turns freely

    @functools.cached_property
    def task(self) -> Task:
        shape = {"states": len(self.start), "inputs": self.inputs, "start": self.start}
        about = LQR(about=(self.start, np.full(self.inputs, np.mean(self.bounds))))
        fixed = {"cost": cost, "horizon": 40, "power": None, "controller": about}
        return Task(**fixed, **shape, bounds=self.bounds, **self.settings)


def cost(x: Array, u: Array) -> float:
    return (x[0] - 1) ** 2 + 0.01 * np.sum(u**2)


def first_state(x: Array, u: Array, p: Any) -> tuple[float]:
    return (x[0],)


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
    return x[0] + x[1], x[1] + p[0] * 0.6 * u[0] - p[1] * 0.1 * x[1] - p[2] * 0.002 * x[1] * abs(
        x[1]
    )


def spring(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    pull = p[1] * 0.3 * x[0] + p[2] * 0.05 * x[0] ** 3
    return x[0] + 0.3 * x[1], 0.75 * x[1] + p[0] * 0.4 * u[0] - pull


def room(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return (x[0] + p[0] * 0.1 * u[0] - p[1] * 0.15 * (x[0] - 10 * p[2]),)


def bath(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    return (x[0] + p[0] * 0.3 * u[0] - p[1] * 0.06 * (x[0] - 18 * p[2]),)


def motor(x: Array, u: Array, p: Any) -> Any:
    return np.array([[0.92, 0.25 * p[1]], [-0.1 * p[2], 0.55]]) @ x + [
        0.03 * u[0],
        0.4 * p[0] * u[0],
    ]


def oven(x: Array, u: Array, p: Any) -> Any:
    mixing = np.array([[0.8, 0.08 * p[2]], [0.06, 0.85]])
    return mixing @ x + np.array([[0.2 * p[0], 0.03], [0.02, 0.15 * p[1]]]) @ u + 2.0


def chain(x: Array, u: Array, p: Any) -> Any:
    mixing = np.array([[0.7, 0.2 * p[2], 0.0], [-0.3, 0.8, 0.1], [0.0, 0.2, 0.5]])
    return mixing @ x + np.array([[3 * p[0], 0.0], [0.0, 1.0], [1.0, 4 * p[1]]]) @ u


def linear(x: Array, u: Array) -> Array:
    return np.concatenate((x, u))


def affine(x: Array, u: Array) -> Array:
    return np.concatenate((x, u, np.ones(1)))


def cubic(x: Array, u: Array) -> tuple[float, ...]:
    return x[0], x[1], x[0] ** 3, u[0], 1.0


AFFINE = {"features": affine}
# The checks' thresholds were set on these.
DEVELOPMENT = {
    "lag": Rig(
        lambda x, u, p: 0.9 * x + 0.5 * p[0] * u, AFFINE, (0,), (-2, 2), (0.05,), feedback=0.5
    ),
    "oven": Rig(oven, AFFINE, (16, 20), (0, 20), (0.1, 0.1), inputs=2, feedback=0.7),
    "wheel": Rig(spindle, AFFINE, (0, 0), (-2, 3), (0.005, 0.05), feedback=0.2, period=2 * math.pi),
    "room": Rig(room, AFFINE | {"sensor_var": None}, (12,), (0, 30), (0.1,), 0.2, feedback=1.0),
    "heater": Rig(
        heater, greybox(heater, a=2, b=0.5, c=1.2), (20, 20), (0, 100), (0.02, 0.05), 0.1, 1, 1, 2.0
    ),
    "spindle": Rig(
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
    "chain": Rig(chain, AFFINE, (0, 0, 0), (-1, 1), (0.2, 0.1, 0.3), inputs=2, feedback=0.05),
    "spring": Rig(spring, {"features": cubic}, (0, 0), (-1, 1), (0.01, 0.03), feedback=0.3),
    "motor": Rig(
        motor, AFFINE | {"sensor_var": None}, (0, 0), (-6, 6), (0.05, 0.1), 0.08, feedback=0.8
    ),
    "bath": Rig(
        bath, greybox(bath, False, a=2, b=0.5, c=1.3), (40,), (0, 10), (0.05,), 0.04, feedback=0.5
    ),
    "tanks": Rig(tanks, greybox(tanks, a=2, b=0.5), (6, 7), (3, 12), (0.03, 0.03), 0.05, 1, 1, 0.4),
    "turntable": Rig(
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
    rig: Rig,
    rng: np.random.Generator,
    drive: str = "white",
    *,
    delay: int = 0,
    overdrive: float = 1.0,
    rows: int = 300,
) -> tuple[Array, Array]:
    """Outputs and logged inputs. `drive` is white, held, dithered, feedback or jitter.

    The last three, and the `delay`, are for the first input.
    """
    (low, high), scales = rig.bounds, np.exp(rng.normal(0, 0.15, 3))
    middle, reach = (low + high) / 2, (high - low) / 2
    hold = int(rng.integers(8, 30)) if drive == "held" else 1
    levels = np.repeat(rng.uniform(-1, 1, (rows, rig.inputs)), hold, axis=0)[:rows]
    inputs = middle + overdrive * reach * levels
    x, outputs, waiting = np.array(rig.start, dtype=float), [], [middle] * delay
    settled = x
    for _ in range(0 if rig.period else 200):
        settled = np.array(rig.step(settled, np.full(rig.inputs, middle), scales))
    if drive == "jitter":  # with the rig at rest, so that nothing else shows the input's effect
        x, inputs[:, 0] = settled, 0.7 * high + rng.normal(0, 1e-3 * reach, rows)
        for _ in range(200):
            x = np.array(rig.step(x, np.append(0.7 * high, [middle] * (rig.inputs - 1)), scales))
    for k in range(rows + 1):
        y = x[: rig.seen or None] + rng.normal(0, rig.sensor, rig.seen or len(x))
        outputs.append(y)
        if k == rows:
            break
        if drive in ("dithered", "feedback"):
            dither = 0.4 * reach * levels[k, 0] * (drive == "dithered")
            inputs[k, 0] = np.clip(middle - rig.feedback * (y[0] - settled[0]) + dither, low, high)
        u = inputs[k].clip(low, high)
        waiting.append(0.7 * high if drive == "jitter" else u[0])
        u[0] = waiting.pop(0)
        x = np.array(rig.step(x, u, scales)) + rng.normal(0, rig.noise)
    return np.array(outputs), inputs


def logged(outputs: Array, inputs: Array) -> Trajectory:
    """To four decimals, with a header on line 1."""
    lines = np.arange(len(outputs)) + 2
    return Trajectory(outputs.round(4), inputs.round(4), source="log.csv", lines=lines)
