"""Textbook models of three public logs. They unpack `p` and `d`, so that a peer can call them."""

from gym_taskexp import GreyBox, Parameter, Task

SILVERBOX_RATE = 610.35  # Hz


def positive(**guesses: float) -> dict[str, Parameter]:
    return {name: Parameter(guess, guess / 1e3, guess * 1e3) for name, guess in guesses.items()}


def first_state(x, u, p):
    return (x[0],)


def duffing(x, u, p, d=()):
    gain, damping, stiffness, cubic, offset = p
    return x[1], gain * (u[0] - offset) - damping * x[1] - stiffness * x[0] - cubic * x[0] ** 3


def silverbox_task() -> Task:
    parameters = positive(gain=1e5, damping=30.0, stiffness=1e5, cubic=1e5)
    model = GreyBox(
        rates=duffing,
        sample_time=1 / SILVERBOX_RATE,
        parameters=parameters | {"offset": Parameter(0.0, -0.1, 0.1)},
        measure=first_state,
        outputs=["V2"],
    )
    return Task(model=model, states=["position", "speed"], inputs=["V1"], interpolate=["V1"])


def air_and_wall(x, u, p, d):
    """In hours, kW and °C."""
    inner, outer, air, wall = p
    (outside,) = d
    to_wall = (x[0] - x[1]) / inner
    return (u[0] - to_wall) / air, (to_wall - (x[1] - outside) / outer) / wall


def office_task() -> Task:
    model = GreyBox(
        rates=air_and_wall,
        sample_time=1.0,
        parameters=positive(inner=0.1, outer=0.5, air=100.0, wall=500.0),
        measure=first_state,
        outputs=["Ti"],
    )
    return Task(model=model, states=["air", "wall"], inputs=["Ph"], exogenous={"Ta": 5}, start=18)


def two_lags(x, u, p, d=()):
    _, _, _, fast, fast_time, slow, slow_time = p
    return u[0], (fast * u[0] - x[1]) / fast_time, (slow * u[0] - x[2]) / slow_time


def voltage(x, u, p):
    full, slope, series, _, _, _, _ = p
    return (full - slope * x[0] - x[1] - x[2] - series * u[0],)


def hppc_task() -> Task:
    """A cell that starts at rest, with an open-circuit voltage that is linear in its charge."""
    parameters = positive(
        slope=3e-4, series=0.01, fast=0.005, fast_time=1.0, slow=0.005, slow_time=20.0
    )
    model = GreyBox(
        rates=two_lags,
        sample_time=1.0,
        parameters={"full": Parameter(4.2, 3, 5)} | parameters,
        measure=voltage,
        outputs=["Voltage"],
        start_std=0,
    )
    return Task(model=model, states=["charge", "fast", "slow"], inputs=["Current"])
