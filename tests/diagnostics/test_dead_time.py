"""The dead-time check on logs with exogenous signals and uneven steps."""

import numpy as np
import pytest

from agents.diagnostics import diagnose
from agents.estimation import prior_posterior
from gym_taskexp import GreyBox, Parameter, Task, Trajectory

ROOM = Task(
    model=GreyBox(
        rates=lambda x, u, p, d: (p.gain * u[0] - p.loss * (x[0] - d.outside),),
        sample_time=2.0,
        parameters={"gain": Parameter(1.0, 0.01, 20), "loss": Parameter(0.1, 0.001, 5)},
    ),
    states=["room"],
    inputs=["heat"],
    exogenous={"outside": 0.0},
)


def room_log(seed, delay):
    """Simulated at every step, and logged at every step or at every third, by turns."""
    rng = np.random.default_rng(seed)
    steps = np.flatnonzero((np.arange(400) // 30 % 2 == 0) | (np.arange(400) % 3 == 0))
    latest_row = np.searchsorted(steps, np.arange(400), side="right") - 1
    outside = rng.normal(5, 3, len(steps))
    # The heat follows the weather of a while ago, so that the one could pass for the other.
    heat = np.repeat(rng.uniform(0, 2, len(steps)), 3)[: len(steps)] - 0.1 * np.roll(outside, 4)
    acting = heat[latest_row[(np.arange(400) - delay).clip(0)]]
    room = [10.0]
    for steady in 0.5 * acting / 0.05 + outside[latest_row]:
        room.append(steady + (room[-1] - steady) * np.exp(-0.1) + rng.normal(0, 0.02))
    readings = rng.normal(np.array(room)[steps], 0.02)[:, None]
    return Trajectory(readings, heat[:-1, None], exogenous={"outside": outside}, times=2.0 * steps)


@pytest.mark.parametrize("delay", [0, 3, 12])
def test_a_dead_time_counts_steps_of_the_model_and_not_rows(delay):
    lines = diagnose(prior_posterior(ROOM), [room_log(delay, delay)]).warnings
    advice = [line.rpartition(": ")[2] for line in lines]
    assert advice == ([f"give Task(delay={delay})"] if delay else [])
