"""A room and its wall under the weather, with a set point and a price on the heat."""

from typing import Any

from gym_taskexp import GreyBox, Task
from gym_taskexp.checks import Array
from gym_taskexp.control.base import ControllerClass


def rates(x: Array, u: Array, p: Any, d: Any) -> tuple[float, float]:
    to_wall = p.coupling * (x[0] - x[1])
    return p.gain * u[0] - to_wall, 0.2 * to_wall - p.loss * (x[1] - d.outside)


def air(x: Array, u: Array, p: Any) -> tuple[float]:
    return (x[0],)


def cost(x: Array, u: Array, d: Any) -> float:
    return float((x[0] - d.target) ** 2 + 0.01 * d.price * u[0] ** 2)


def heated_room(horizon: int, controller: ControllerClass) -> Task:
    """Time is in hours, and a step is ten minutes."""
    parameters = {"gain": 2.0, "coupling": 1.0, "loss": 0.1}
    model = GreyBox(
        rates=rates, measure=air, sample_time=1 / 6, parameters=parameters, sensor_var=0.01
    )
    return Task(
        model=model,
        states=["air", "wall"],
        inputs=["heat"],
        exogenous={"outside": 5.0, "target": 20.0, "price": 1.0},
        interpolate=["outside"],
        cost=cost,
        horizon=horizon,
        start=[20.0, 15.0],
        power=None,
        noise_var=1e-3,
        controller=controller,
    )
