import numpy as np
import pytest
from physical import HEATER, heater_box, heater_run, linear_heater, task_of

from gym_taskexp import GreyBox, Trajectory
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.information import covariates_of
from gym_taskexp.models.base import Model

SENSORS = np.array([[1.0, 0.5], [-0.3, 2.0]])
NOISE, SENSOR_NOISE = np.array([0.04, 0.01]), np.array([0.09, 0.02])


def step(x, u, p):
    return p.a * x[0] + 0.2 * x[1], -0.4 * x[0] + 0.7 * x[1] + p.b * u[0]


def measure(x, u, p):
    return x[0] + 0.5 * x[1], -0.3 * x[0] + 2.0 * x[1]


@pytest.fixture(scope="module")
def dynamics():
    box = GreyBox(step=step, measure=measure, parameters={"a": 0.5, "b": 1.0}, start_std=[0.5, 2])
    return task_of(box, start=[1.0, -1.0]).dynamics


@pytest.fixture(scope="module")
def run():
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((61, 2)) < 0.2, np.nan, rng.normal(size=(61, 2)))
    return Trajectory(readings, rng.normal(size=(60, 1)))


def kalman_cost(run, a, b, *variances):
    transition, total = np.array([[a, 0.2], [-0.4, 0.7]]), 0.0
    x, spread = np.array([1.0, -1.0]), np.diag([0.25, 4.0])
    for y, u in zip(run.states, [*run.inputs[:, 0], 0.0], strict=True):
        seen = ~np.isnan(y)
        sensors = SENSORS[seen]
        variance = sensors @ spread @ sensors.T + np.diag(np.array(variances[2:])[seen])
        error, gain = y[seen] - sensors @ x, spread @ sensors.T @ np.linalg.inv(variance)
        total += (error @ np.linalg.solve(variance, error) + np.linalg.slogdet(variance)[1]) / 2
        x = transition @ (x + gain @ error) + [0, b * u]
        spread = transition @ (spread - gain @ sensors @ spread) @ transition.T + np.diag(
            variances[:2]
        )
    return total


def test_a_linear_models_likelihood_and_its_slopes_are_a_plain_kalman_filters(dynamics, run):
    model = Model(np.array([0.8, 0.6]), NOISE, SENSOR_NOISE)
    likelihood = Likelihood(dynamics, [run], model.parameters)
    values = likelihood.values(model)
    terms, point = likelihood.terms(values, *likelihood.unknowns()), values[0, :6]
    assert terms.cost.item() == pytest.approx(kalman_cost(run, *point), rel=1e-10)
    slopes = [
        (kalman_cost(run, *point + d) - kalman_cost(run, *point - d)) / 2e-6
        for d in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(
        terms.gradient[0] / likelihood.units(values)[0, :6], slopes, rtol=1e-3
    )


@pytest.mark.parametrize("start_std", [0.0, None])
def test_without_process_noise_the_information_is_the_outputs_sensitivities(start_std):
    run = heater_run(0, 100, noise=0.0, sensor=0.0)

    def outputs(values):
        (transition, push), states = linear_heater(values[:3]), [values[3:]]
        for u in run.inputs:
            states.append(transition @ states[-1] + push @ u)
        return np.array(states)[:, 1]

    point = np.append(HEATER, [3.0, 1.0])
    slopes = np.array([outputs(point + d) - outputs(point - d) for d in 1e-5 * np.diag(point)])
    slopes = (slopes / (2e-5 * point[:, None]))[: 3 if start_std == 0 else 5]
    expected = np.linalg.inv(slopes @ slopes.T / 0.01)[:3, :3]
    task = task_of(heater_box(sensor_var=0.01, start_std=start_std), noise_var=0.0, start=[3, 1])
    found = covariates_of(task, Model(HEATER, np.zeros(2), np.full(1, 0.01)), [run])
    np.testing.assert_allclose(np.linalg.inv(found), expected, rtol=1e-3)
