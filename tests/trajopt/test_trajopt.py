"""Projections against a general solver, and tracking against a loop in plain Python."""

import functools

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from gym_taskexp.models.scales import Scales
from gym_taskexp.trajopt.feasible_set import FeasibleSet
from gym_taskexp.trajopt.input_projection import project_inputs
from gym_taskexp.trajopt.tracking import NominalTrajectory, track

SCALES = Scales(outputs=np.ones(2), states=np.ones(2), inputs=np.ones(1))


@functools.cache
def limited_cart(delay=0):
    return cart_task(state_bounds=(-1, 1), max_change=0.6, noise_var=0.0, delay=delay)


def cart_states(inputs, delay):
    state, states = np.zeros(2), []
    for force in np.append(np.zeros(delay), inputs)[: len(inputs)]:
        state = CART_MATRIX @ [*state, force, 1.0]
        states.append(state)
    return np.array(states)


@given(st.integers(0, 2**32), st.floats(0.1, 20))
def test_projection_is_the_nearest_point_within_bounds_and_budget(seed, energy):
    task, plan = cart_task(bounds=(-0.5, 2.0)), rng(seed).normal(0, 2, 6)
    nearest = minimize(
        lambda u: np.sum((u - plan) ** 2),
        np.zeros(6),
        bounds=[(-0.5, 2.0)] * 6,
        constraints={"type": "ineq", "fun": lambda u: energy - u @ u},
        tol=1e-12,
    ).x
    projected = plan.reshape(6, 1, 1).copy()
    project_inputs(projected, task.limits, energy, False)
    np.testing.assert_allclose(projected.ravel(), nearest, atol=1e-3)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_nearest_feasible_plan_is_that_of_a_general_solver(delay):
    task = limited_cart(delay)
    reference = np.where(np.arange(12) < 7, 2.0, -2.0)

    def slack(inputs):
        changes = np.diff(inputs, prepend=0.0)
        states = cart_states(inputs, delay).ravel()
        return np.r_[1 - states**2, 0.36 - changes**2, task.budget - inputs @ inputs]

    constraints = {"type": "ineq", "fun": slack}
    best = minimize(lambda u: np.sum((u - reference) ** 2), np.zeros(12), constraints=constraints)
    feasible_set = FeasibleSet(task, CART_MATRIX, SCALES)
    found = feasible_set.project(reference[:, None], task.budget, feasible_set.at_rest(12))
    inputs = found.trajectory.inputs[:, 0]
    assert found.violation == pytest.approx(max(np.abs(cart_states(inputs, delay)).max() - 1, 0))
    assert found.violation < 0.02
    assert np.sum((inputs - reference) ** 2) == pytest.approx(best.fun, rel=0.03)


def test_tracking_feeds_back_an_estimate_that_keeps_its_first_error():
    task = cart_task()
    nominal = NominalTrajectory(
        rng(1).normal(0, 0.3, (5, 1)), rng(2).normal(0, 0.3, (5, 3)), rng(3).normal(0, 1, (5, 1, 3))
    )
    starts = np.array([[0.1, 0.4], [0.0, -0.2], [0.0, 0.0]])
    noise = rng(4).normal(0, 0.1, (5, 2, 2))
    limits = {"limit_table": task.limit_table, "step": 0, "energy": np.inf}
    schedule = task.dynamics.schedule
    path = track(
        task, nominal, starts, CART_MATRIX, schedule=schedule, noise=noise, **limits
    ).points

    point, error = starts[:, 1], starts[:, 1] - starts[:, 0]
    for t in range(5):
        force = nominal.inputs[t] + nominal.gains[t] @ (point - error - nominal.points[t])
        point = np.append(CART_MATRIX @ [*point[:2], *force, 1.0] + noise[t, :, 1], force)
        np.testing.assert_allclose(path[t, :, 1], point)


def test_arrays_that_do_not_fit_are_refused():
    task = limited_cart()
    feasible_set = FeasibleSet(task, CART_MATRIX, SCALES)
    resting = feasible_set.at_rest(12)
    with pytest.raises(ValueError, match="one row for each input"):
        project_inputs(np.ones((12, 3, 1)), task.limits, 1.0, False)
    with pytest.raises(ValueError, match="gains has shape"):
        feasible_set.simulate(resting._replace(gains=resting.gains[:4]), 1.0)
    with pytest.raises(ValueError, match="do not fit"):
        feasible_set.project(np.zeros((12, 2)), 1.0, resting)


def test_many_unbounded_plans_are_scaled_about_the_nominal_input():
    plans = rng().normal(3, 2, (6, 1, 4))
    expected = 3 + (plans - 3) * np.sqrt(2 / np.sum((plans - 3) ** 2, axis=0))
    project_inputs(plans, cart_task(nominal_input=3.0).limits, 2.0, True)
    np.testing.assert_allclose(plans, expected)
