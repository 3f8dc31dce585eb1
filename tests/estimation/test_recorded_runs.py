"""The estimators on runs as they were recorded: with signals, ramps, uneven steps or no inputs."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from agents.estimation import prior_posterior
from gym_taskexp import GreyBox, Parameter, Task, Trajectory
from gym_taskexp.trajectory import part

GAIN = 2.0
LOSS = 0.3


def room_rates(x, u, p, d):
    return (p.gain * u[0] - p.loss * (x[0] - d.outside),)


ROOM = Task(
    model=GreyBox(
        rates=room_rates,
        sample_time=1.0,
        parameters={"gain": Parameter(1.0, 0.01, 20), "loss": Parameter(0.1, 0.001, 5)},
    ),
    states=["room"],
    inputs=["heat"],
    exogenous={"outside": 0.0},
    interpolate=["outside"],
    noise_var=0.0,
)


def room_run(seed, steps=150):
    """The run, and its true temperatures: the closed form under held heat and ramping weather."""
    rng = np.random.default_rng(seed)
    intervals = rng.choice([0.0, 0.2, 1.0, 4.0], steps)
    heat = rng.uniform(0, 3, steps)
    outside = rng.normal(5, 10, steps + 1)
    room = [12.0]
    for k, interval in enumerate(intervals):
        trailing = (outside[k + 1] - outside[k]) / (LOSS * interval) if interval else 0.0
        steady = GAIN * heat[k] / LOSS - trailing + outside[k : k + 2]
        moved = steady[1] + (room[-1] - steady[0]) * np.exp(-LOSS * interval)
        room.append(moved if interval else room[-1])
    readings = rng.normal(room, 0.01)[:, None]
    times = np.cumsum([100.0, *intervals])
    run = Trajectory(readings, heat[:, None], exogenous={"outside": outside}, times=times)
    return run, np.array(room)


@pytest.mark.parametrize("estimator", ["least_squares", "adaptive"])
def test_a_fit_and_its_predictions_follow_a_run_s_own_signals_and_stamps(estimator):
    run, truth = room_run(0)
    other_run, other_truth = room_run(1)
    posterior = prior_posterior(ROOM, estimator).updated(part(run, 0, 100))
    np.testing.assert_allclose(posterior.mean, [GAIN, LOSS], rtol=2e-3)

    held_out = [part(run, 100, len(run)), dataclasses.replace(other_run, source="other")]
    continued, other = posterior.predictions(held_out, held_out=True)
    np.testing.assert_allclose(continued.free_run[:, 0], truth[100:], atol=0.02)
    np.testing.assert_allclose(other.free_run[:, 0], other_truth, atol=0.02)


@pytest.mark.parametrize("sensor_var", [0.0, None])
def test_a_regression_runs_free_under_the_logged_signal(sensor_var):
    task = Task(
        features=lambda x, u, d: (x[0], u[0], d.load),
        states=1,
        inputs=1,
        exogenous={"load": 0.0},
        sensor_var=sensor_var,
    )
    inputs, load, noise = np.random.default_rng(0).normal(size=(3, 80))
    states = lfilter([0, 1], [1, -0.8], inputs - 2 * load + 1e-3 * noise)
    run = Trajectory(states[:, None], inputs[:-1, None], exogenous={"load": load})
    posterior = prior_posterior(task).updated(part(run, 0, 60))
    np.testing.assert_allclose(posterior.mean, [[0.8, 1, -2]], atol=1e-3)
    (prediction,) = posterior.predictions([part(run, 60, len(run))], held_out=True)
    np.testing.assert_allclose(prediction.free_run[:, 0], states[60:], atol=0.01)


def test_a_run_with_no_inputs_is_fitted_and_predicted():
    model = GreyBox(
        rates=lambda x, u, p: (-p.decay * x[0],), sample_time=0.1, parameters={"decay": 1}
    )
    task = Task(model=model, states=1, noise_var=0.0)
    truth = 5 * np.exp(-0.05 * np.arange(50))
    run = Trajectory(np.random.default_rng(0).normal(truth, 0.01)[:, None], np.zeros((49, 0)))
    posterior = prior_posterior(task).updated(part(run, 0, 40))
    assert abs(posterior.mean.item() - 0.5) < 3 * posterior.errors.item() < 0.005
    (prediction,) = posterior.predictions([part(run, 40, 49)], held_out=True)
    np.testing.assert_allclose(prediction.free_run[:, 0], truth[40:], atol=0.01)
