import numpy as np
import pytest
from cell import CELL, TRUTH
from predictive import CART, CART_MATRIX, cart_cost, changed, run_cart
from scipy.optimize import linprog, minimize

from gym_taskexp import Task
from gym_taskexp.models.rollout import replay
from gym_taskexp.trajopt.open_loop import best_open_loop
from gym_taskexp.trajopt.sqp.convexify import add_positive_part


def cart_path(inputs, delay=0):
    return run_cart(lambda _, h: inputs[h : h + 1], len(inputs), delay=delay)[0]


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_scipys_under_all_kinds_of_limits(seed):
    rng = np.random.default_rng(seed)
    force, change, speed = rng.uniform([1.0, 0.4, 0.3], [3.0, 1.5, 0.6])
    delay = seed % 3
    limits = {"bounds": (-force, force), "max_change": change, "delay": delay}
    task = changed(CART, state_bounds={"speed": (None, speed)}, **limits)

    def room(inputs):
        changes = np.diff(inputs, prepend=0.0)
        return np.r_[speed - cart_path(inputs, delay)[:, 1], change - changes, change + changes]

    reference = minimize(
        lambda inputs: cart_cost(cart_path(inputs, delay), inputs),
        np.zeros(task.horizon),
        bounds=[(-force, force)] * task.horizon,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-9},
    )
    plan = best_open_loop(task, CART_MATRIX)
    assert plan.keeps_limits
    assert plan.cost == pytest.approx(reference.fun, rel=1e-5)
    assert room(plan.inputs[:, 0]).min() > -1e-5


def test_a_linear_cost_gives_the_linear_programs_optimum():
    prices = 1.0 + np.sin(np.arange(25.0))
    task = changed(
        CART,
        cost=lambda x, u, d: d.target * u[0],
        exogenous={"target": prices},
        start=[0.0, 1.0],
        bounds=(0, 1),
        state_bounds={"speed": (0.8, None)},
    )
    lags = np.subtract.outer(np.arange(25), np.arange(25))
    effects = np.tril(0.1 * 0.95**lags)
    reference = linprog(prices, -effects, 0.95 ** np.arange(1, 26) - 0.8, bounds=(0, 1))
    assert best_open_loop(task, CART_MATRIX).cost == pytest.approx(reference.fun, rel=1e-4)


def test_the_units_do_not_matter():
    def cost_in(unit):
        task = changed(CART, exogenous={"target": unit}, bounds=(-2 * unit, 2 * unit))
        task = changed(task, state_bounds={"speed": (None, 0.5 * unit)})
        return best_open_loop(task, CART_MATRIX).cost / unit**2

    assert [cost_in(1e-5), cost_in(1e6)] == pytest.approx([cost_in(1.0)] * 2, rel=1e-6)


def test_an_unstable_model_over_a_long_horizon():
    matrix = np.array([[1.5, 0.1, 0.0], [0.0, 0.9, 1.0]])
    task = changed(CART, exogenous={"target": 0.0}, start=[1.0, 0.0], horizon=200)
    value = np.zeros((2, 2))
    a, b = matrix[:, :2], matrix[:, 2:]
    for _ in range(200):
        gain = b.T @ value @ a / (0.01 + b.T @ value @ b)
        value = np.diag([1.0, 0.1]) + a.T @ value @ (a - b @ gain)
    assert best_open_loop(task, matrix).cost == pytest.approx(value[0, 0], rel=1e-5)


def test_a_plan_through_a_look_up_table_is_one_that_the_model_follows():
    plan = best_open_loop(CELL, TRUTH)
    dynamics = CELL.dynamics
    start = dynamics.full_states(plan.states[0][:, None])
    states, outputs = replay(dynamics, TRUTH, start, plan.inputs[:, :, None])
    assert states[:, :, 0] == pytest.approx(plan.states, abs=1e-3)
    assert states[:, 2].max() == pytest.approx(40.0, abs=1e-3)
    assert outputs[:, 0].max() == pytest.approx(4.2, abs=1e-3)


def test_a_pendulum_leaves_the_bottom_where_the_gradient_is_zero():
    task = Task(
        features=lambda x, u: (x[0], x[1], np.sin(x[0]), u[0]),
        cost=lambda x, u: 1 + np.cos(x[0]) + 0.001 * u[0] ** 2,
        states=2,
        inputs=1,
        horizon=60,
        bounds=(-6, 6),
    )
    plan = best_open_loop(task, np.array([[1.0, 0.1, -0.1, 0.01], [0.0, 1.0, -1.0, 0.1]]))
    assert np.cos(plan.states[-5, 0]) < -0.99


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_positive_part_is_numpys(size):
    matrix = np.random.default_rng(size).standard_normal((size, size))
    matrix += matrix.T
    values, vectors = np.linalg.eigh(matrix)
    total = np.zeros((size, size))
    add_positive_part(matrix, np.empty_like(matrix), np.arange(size), total)
    assert total == pytest.approx(vectors * values.clip(0) @ vectors.T, abs=1e-6)
