import numpy as np
import pytest
from conftest import rng
from predictive import CART, CART_MATRIX, TANK, TANK_TRUTH, changed, tank_step
from scipy.stats import norm

from agents import fit_logs, make_agent
from gym_taskexp import LQR, MPC, GreyBox, TaskEnv, Trajectory
from gym_taskexp.task import Model

BRIM = "level ≤ 1"
MODEL = Model(TANK_TRUTH, TANK.known_noise, TANK.dynamics.known_sensor_noise)
COVARIANCE = np.array([[4e-4, 5e-5], [5e-5, 1e-4]])


def proposed(task, covariance):
    return task.controller.synthesise_with_covariance(task, MODEL, covariance, rng(), 1.0)


def share_that_overflow(controller, covariance, delay=0, count=800):
    """On a simulator of the test's own, where each rig has its own draw of the parameters."""
    draws = rng(1)
    gain, leak = draws.multivariate_normal(TANK_TRUTH, covariance, count).T
    level = highest = np.zeros(count)
    inputs = [np.zeros(count)] * delay
    for h in range(TANK.horizon):
        inputs.append(controller.batch(draws.normal(level, 0.02)[:, None], h)[:, 0])
        level = draws.normal(level + gain * inputs[h] - leak * level, 0.01)
        highest = np.maximum(highest, level)
    return np.mean(highest > 1.0)


@pytest.mark.parametrize(
    ("covariance", "delay"), [(0 * COVARIANCE, 0), (COVARIANCE, 0), (COVARIANCE, 2)]
)
def test_episodes_break_a_limit_about_as_often_as_the_risk(covariance, delay):
    controller = proposed(changed(TANK, risk=0.05, delay=delay), covariance)
    assert 0.005 < share_that_overflow(controller, covariance, delay) < 0.055


def test_with_known_parameters_the_margin_is_the_kalman_filters():
    variance = 0.0
    for _ in range(15):
        variance = 0.9**2 * variance * 0.02**2 / (variance + 0.02**2) + 0.01**2
    controller = TANK.synthesise(TANK_TRUTH)
    confidence = controller.margins[BRIM][15] / np.sqrt(variance)
    assert norm.isf(0.01) < confidence < 1.05 * norm.isf(0.007 / 15)
    assert confidence == pytest.approx(controller.tuning.confidence, rel=0.05)


def test_uncertain_parameters_give_feedback_without_process_noise():
    quiet = MODEL._replace(noise_var=np.zeros(1))
    estimates = []
    for covariance in (None, COVARIANCE):
        controller = MPC().synthesise_with_covariance(TANK, quiet, covariance, rng(), 1.0)
        level = 0.0
        for h in range(15):
            last_level = level
            level += 0.53 * controller([level], h)[0] - 0.1 * level
        estimates.append(abs(controller.plan.estimate[0] - last_level))
    assert estimates[0] > 0.04
    assert estimates[1] < 0.015


def test_margins_shrink_with_data_through_the_agent_and_the_fit():
    task = changed(TANK, noise_var=0.0)
    env = TaskEnv(task, TANK_TRUTH)
    agent = make_agent("task_driven", task, seed=0)
    margins = []
    for episodes in (1, 5):
        agent.explore(env, episodes)
        margins.append(agent.propose().margins[BRIM].max())
    assert margins[0] > 1.5 * margins[1]
    assert margins[1] > 5 * env.scorer.optimal_controller.margins[BRIM].max()
    fit = fit_logs(task, agent.runs[:1], validate=False)
    assert fit.controller.margins[BRIM].max() == pytest.approx(margins[0], rel=0.15)
    assert 0 < fit.assessment.mean < np.inf
    score = env.score(agent.propose())
    assert score.broken_share < 0.03
    assert 0 < score.standard_error < score.excess < 0.05 * score.cost


def test_what_is_known_only_in_combination_gives_a_narrow_margin():
    model = GreyBox(
        step=tank_step, parameters={"gain": 0.4, "leak": 0.12}, sensor_var=0.02**2, start_std=0.0
    )
    task = changed(TANK, model=model, start=0.9, nominal_input=0.18)
    at_rest = Trajectory(np.full((301, 1), 0.9), np.full((300, 1), 0.18))
    agent = make_agent("gaussian", task, seed=0)
    agent.observe([at_rest], check=False)
    assert np.isinf(agent.posterior.errors).all()
    covariance = agent.propose().tuning.covariance
    at_that_point = np.array([0.18, -0.9])
    assert covariance.diagonal().min() > 0.01**2
    assert (
        at_that_point @ covariance @ at_that_point < 0.05 * at_that_point**2 @ covariance.diagonal()
    )


@pytest.mark.parametrize("kind", ["features", "physical"])
def test_without_limits_the_hessian_is_lqrs(kind):
    if kind == "features":
        task = changed(CART, noise_var=1e-4)
        model = Model(CART_MATRIX, task.known_noise)
    else:
        task = changed(TANK, bounds=None, state_bounds=None)
        model = MODEL
    exact = LQR().design_hessian(changed(task, controller=LQR()), model, rng())
    sampled = MPC().design_hessian(task, model, rng(), effort=0.5)
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert sampled / scale == pytest.approx(exact / scale, abs=0.15)
