"""An assessment gives the cost beside its floor, and says when the class is the trouble."""

import limited_rig
import numpy as np
import pytest
from conftest import explored
from limited_rig import TRUTH
from scipy.optimize import minimize

from agents import fit_logs
from gym_taskexp import MPC, ParametricLaw, TaskEnv


@pytest.fixture(scope="module")
def runs():
    return explored("gaussian", TaskEnv(limited_rig.task(state_bounds=None), TRUTH), 4).runs


def fitted(runs, **changes):
    return fit_logs(limited_rig.task(**{"state_bounds": None} | changes), runs, validate=False)


def least_cost(fit, high=np.inf):
    """By SciPy, on the estimate."""
    task = fit.posterior.task

    def states(inputs):
        path = [np.zeros(1)]
        for u in inputs:
            path.append(fit.estimate @ task.features(path[-1], [u]))
        return np.array(path)

    def total(inputs):
        return sum(map(task.cost, states(inputs), inputs[:, None]))

    bounds = [(task.limits.low[0], task.limits.high[0])] * task.horizon
    below = {"type": "ineq", "fun": lambda inputs: min(high, 1e6) - states(inputs)[1:, 0]}
    return minimize(total, np.zeros(task.horizon), bounds=bounds, constraints=below, tol=1e-10).fun


def test_a_linear_quadratic_floor_needs_no_solver_and_the_cost_is_the_true_one(runs, monkeypatch):
    monkeypatch.setattr("agents.safety.floor.best_open_loop", None)
    fit = fitted(runs, bounds=None)
    found = fit.assessment
    assert found.floor == pytest.approx(least_cost(fit), rel=1e-6)
    on_estimate = TaskEnv(fit.posterior.task, fit.estimate).score(fit.controller).cost
    assert found.cost == pytest.approx(on_estimate + found.mean, abs=3 * found.cost_error)
    assert 0 < found.removable < found.cost - found.floor
    assert "More data can remove" in fit.summary()
    assert not fit.warnings


def test_a_class_that_breaks_a_limit_is_named_and_mpc_keeps_it(runs):
    fit = fitted(runs, state_bounds=(-2, 0.8))
    assert fit.assessment.floor == pytest.approx(least_cost(fit, high=0.8), rel=1e-3)
    assert fit.assessment.outside_by_limit == {"y ≥ -2": 0, "y ≤ 0.8": 1}
    assert "below the floor only by breaking limits" in fit.summary()
    (warning,) = fit.warnings
    assert "y ≤ 0.8 in 100%" in warning and "MPC" in warning

    fit = fitted(runs, state_bounds=(-2, 0.8), controller=MPC(horizon=3))
    found = fit.assessment
    assert found.outside < 0.03 and found.cost > found.floor and not fit.warnings
    assert found.removable > found.mean  # since its margins shrink too


def bang_bang(y, gains):
    return (gains[0] if y[0] < 1 else -gains[0],)


def test_a_class_that_costs_far_more_than_the_floor_is_named():
    task = limited_rig.task(state_bounds=None, controller=ParametricLaw(bang_bang, [1.5], [2.0]))
    agent = explored("gaussian", TaskEnv(task, TRUTH), 2)
    with pytest.warns(RuntimeWarning, match="ParametricLaw's controller costs .* use .*MPC"):
        assessment = agent.assess()
    assert assessment.cost > 2 * assessment.floor


def test_limits_that_no_inputs_keep_are_not_blamed_on_the_class(runs):
    fit = fitted(runs, state_bounds=(-2, 2), start=-2.0, bounds=(-1.0, -0.9))
    assert fit.assessment.floor is None
    (warning,) = fit.warnings[-1:]
    assert "no inputs were found that keep the limits" in warning
