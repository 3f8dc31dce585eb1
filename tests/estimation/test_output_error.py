"""A lag that is fitted to a rig with two, against SciPy's output-error fit."""

import dataclasses
import pickle

import numpy as np
import pytest
from physical import heater_box, heater_run, task_of
from scipy.optimize import least_squares
from scipy.signal import lfilter

from agents import fit_logs
from agents.estimation import prior_posterior
from agents.estimation.prediction_error.output_error import _peak_of_spectrum
from gym_taskexp import GreyBox, Parameter, Task, Trajectory


def one_lag(x, u, p):
    return (p.pole * x[0] + p.gain * u[0],)


BOX = GreyBox(step=one_lag, parameters={"pole": Parameter(0.5, 0, 1), "gain": 1.0}, start_std=0)
TASK = Task(model=BOX, states=1, inputs=1)


@pytest.fixture(scope="module")
def run():
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.normal(size=50), 8)
    outputs = lfilter([0, 0.04], [1, -0.98], inputs) + lfilter([0, 0.2], [1, -0.5], inputs)
    return Trajectory(rng.normal(outputs, 0.002)[:, None], inputs[:-1, None])


def free_run_errors(parameters, run):
    pole, gain = parameters
    return lfilter([gain], [1, -pole], run.inputs[:, 0]) - run.states[1:, 0]


def test_a_model_that_does_not_hold_is_fitted_to_its_free_run_with_wider_errors(run):
    reference = least_squares(free_run_errors, [0.5, 1.0], args=[run])
    one_step = prior_posterior(TASK).updated(run)
    assert np.mean(free_run_errors(one_step.mean, run) ** 2) > 1.3 * np.mean(reference.fun**2)

    fit = fit_logs(TASK, run, validate=False)
    np.testing.assert_allclose(fit.estimate, reference.x, rtol=2e-3)
    assert "fitted to its free run" in fit.remarks[0]
    as_if_white = np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * np.var(reference.fun)
    assert (fit.errors > 2 * np.sqrt(as_if_white)).all()
    assert fit.noise_var > 0  # so that a controller's filter follows the readings
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit.posterior)).errors, fit.errors)


def test_process_noise_that_the_user_gives_is_kept(run):
    posterior = prior_posterior(dataclasses.replace(TASK, noise_var=0.01)).updated(run)
    assert posterior.for_free_runs() is posterior


@pytest.mark.parametrize("steps", [30, 400])
def test_an_unstable_rig_under_feedback_keeps_the_likelihoods_estimate(steps):
    rng = np.random.default_rng(0)
    dither = rng.normal(size=steps + 1)
    kicks = 0.02 * rng.normal(size=steps + 1) + 0.5 * (np.arange(steps + 1) % 25 == 9)
    states = lfilter([0, 1], [1, -0.5], dither + kicks)
    run = Trajectory(states[:, None], (dither - 0.8 * states)[:-1, None])
    box = dataclasses.replace(BOX, parameters={"pole": 0.9, "gain": 1.0})
    posterior = prior_posterior(dataclasses.replace(TASK, model=box)).updated(run)
    np.testing.assert_allclose(posterior.for_free_runs().mean, [1.3, 1.0], atol=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_a_model_that_holds_keeps_the_likelihoods_estimate_under_much_process_noise(seed):
    posterior = prior_posterior(task_of(heater_box())).updated(heater_run(seed, noise=0.2))
    assert posterior.for_free_runs() is posterior


@pytest.mark.parametrize("pole", [0.0, 0.8, -0.8])
def test_the_peak_of_a_first_order_spectrum(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=50_000))
    assert _peak_of_spectrum(errors) == pytest.approx((1 + abs(pole)) / (1 - abs(pole)), rel=0.1)
