"""A change of units or origin changes the controller in just that way, and nothing else."""

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_env, cart_task, explored, rng
from hypothesis import example, given, settings
from hypothesis import strategies as st

from agents import make_agent
from gym_taskexp import LQR, InputError, ParametricLaw, Task, TaskEnv, Trajectory
from gym_taskexp.control.evaluation import structure_check
from gym_taskexp.control.linear.by_features import linearised_features
from gym_taskexp.task import Model

START = np.array([0.5, -1.0])
# Every example has functions of its own, which would take longer to compile than to run.
pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")


@pytest.fixture(autouse=True, scope="module")
def few_checked_rollouts():
    """These tasks have no zones to find, and a few rollouts are enough to show a false alarm."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structure_check, "_SHARE_IN_PYTHON", 1 / 256)
        yield


class InPython:
    def __init__(self, function):
        self.function = function

    def __call__(self, x, u):
        return self.function(x, u)


def plain_features(x, u):
    return x[0], x[1], u[0], 1.0


def plain_cost(x, u):
    return (x[0] - 1) ** 2 + 0.3 * (x[0] - x[1]) ** 2 + 0.1 * (u[0] - 0.2 * x[1]) ** 2


def cart_in_units(scale, origin, money=1.0, **changes):
    """The cart, where a reading of [x, u] is `scale * (origin + value)`."""
    zero = scale * origin
    units = list(zip(zero.tolist(), scale.tolist(), strict=True))

    def cost(x, u):
        readings = x.tolist() + u.tolist()  # plain floats are quicker than small arrays
        plain = [(value - at) / unit for value, (at, unit) in zip(readings, units, strict=True)]
        return money * plain_cost(plain[:2], plain[2:])

    settings = {"features": plain_features, "cost": InPython(cost), "horizon": 6}
    settings |= {"start": zero[:2] + scale[:2] * START, "power": 2 * scale[2] ** 2}
    task = cart_task(**settings | changes, noise_var=0.01 * scale[:2] ** 2)
    slopes = scale[:2, None] * CART_MATRIX[:, :3] / scale
    offset = zero[:2] + scale[:2] * CART_MATRIX[:, 3] - slopes @ zero
    return TaskEnv(task, np.column_stack([slopes, offset]))


@pytest.fixture(scope="module")
def plain():
    env = cart_in_units(np.ones(3), np.zeros(3))
    return env, explored("gaussian", env, 10)


def triples(values):
    return st.tuples(values, values, values).map(np.array)


@settings(max_examples=20)
@given(triples(st.floats(-9, 9)), triples(st.floats(-2e5, 2e5)), st.floats(-12, 12))
@example(np.array([-9.0, 9.0, -9.0]), np.zeros(3), 0.0)
@example(np.array([0.0, -6.0, 3.0]), np.array([101325.0, 2e5, -2e5]), -12.0)
def test_lqr_its_score_and_its_forecast_follow_the_units(plain, exponents, origin, price):
    (plain_env, plain_agent), scale, money = plain, 10**exponents, 10**price
    env, zero = cart_in_units(scale, origin, money), scale * origin
    agent = make_agent("gaussian", env.task, 0)
    agent.observe(
        Trajectory(zero[:2] + scale[:2] * run.states, zero[2:] + scale[2:] * run.inputs)
        for run in plain_agent.runs
    )
    scaled, expected = agent.propose(), plain_agent.propose()
    for h, x in enumerate(rng().normal(size=(6, 2))):
        u = scaled(zero[:2] + scale[:2] * x, h)
        assert (u - zero[2]) / scale[2] == pytest.approx(expected(x, h), abs=1e-6)
    for controller in (scaled, lambda x, h: scaled(x, h)):
        score = env.score(controller)
        assert score.standard_error == 0
        assert score.excess / money == pytest.approx(plain_env.excess_cost(expected), rel=1e-3)
    assert agent.predicted_excess() / money == pytest.approx(plain_agent.predicted_excess(), 0.01)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1e-3, 1e3), (1, 1e6)])
def test_linearisation_finds_its_own_step(unit, origin):
    def features(x, u):
        angle = (x[0] - origin) / unit
        return np.sin(angle + 0.3), np.tanh(angle + 1) - np.tanh(1), angle**3, u[0]

    def cost(x, u):
        return ((x[0] - origin) / unit) ** 2 + 1e-4 * u[0] ** 2

    task = Task(
        features=InPython(features), cost=InPython(cost), states=1, inputs=1, horizon=3, power=1.0,
        start=origin, controller=LQR(about=([origin], [0.0])),
    )  # fmt: skip
    slopes = linearised_features(task, np.array([origin, 0.0]), np.zeros((1, 0)))[0, :, 0] * unit
    np.testing.assert_allclose(slopes, [np.cos(0.3), np.cosh(1) ** -2, 0, 0], atol=1e-7)


def wrapped(angle):
    while abs(angle) > np.pi:
        angle -= np.sign(angle) * 2 * np.pi
    return angle


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("nonlinear", [np.sin, abs, np.tanh])
def test_what_is_not_linear_quadratic_is_refused_in_any_units(unit, nonlinear):
    with pytest.raises(InputError, match="not affine"):
        cart_task(features=InPython(lambda x, u: (x[0] / unit + nonlinear(x[0] / unit), u[0])))
    with pytest.raises(InputError, match="not quadratic"):
        cart_task(
            cost=InPython(lambda x, u: (x[0] / unit) ** 2 + nonlinear(x[0] / unit) + u[0] ** 2)
        )


def test_far_probes_neither_hang_nor_raise():
    for function in (wrapped, lambda value: [0.0, 1.0][int(abs(value))]):
        with pytest.raises(InputError, match="not affine"):
            cart_task(features=InPython(lambda x, u, f=function: (f(x[0]), u[0])))


def test_costs_that_are_multiplied_out_or_partly_linear_are_still_quadratic():
    def multiplied_out(x, u):
        return x[0] ** 2 - 2 * 101325.1 * x[0] + 101325.1**2 + 0.3 * x[1] + 0.1 * u[0] ** 2

    def factored(x, u):
        return (x[0] - 101325.1) ** 2 + 0.3 * x[1] + 0.1 * u[0] ** 2

    first, second = (
        cart_env(cost=InPython(cost), start=[101325.0, 0]).scorer.optimal_controller([101325, 1], 0)
        for cost in (multiplied_out, factored)
    )
    np.testing.assert_allclose(first, second, rtol=1e-8)


@pytest.mark.parametrize("power", [1e-300, 1e20, 1e40, 1e70])
@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_the_budget_for_exploring_never_changes_the_controller(power, constant):
    cost = InPython(lambda x, u: x[0] ** 2 - 2 * x[0] + constant + u[0] ** 2)
    task = cart_task(features=InPython(lambda x, u: u), cost=cost, states=1, horizon=2, power=power)
    env = TaskEnv(task, [[1.0]], noise_var=0.0)
    best = env.scorer.optimal_controller
    assert best([0.0], 0) == pytest.approx([0.5])
    assert env.score(best).cost == pytest.approx(2 * constant - 0.5)


@pytest.mark.parametrize("strength", [1.0, 1e4, 1e8])
def test_twin_inputs_share_the_work_as_their_weights_say(strength):
    task = Task(
        features=InPython(lambda x, u: (x[0], u[0], u[1])), states=1, inputs=2, horizon=20,
        cost=InPython(lambda x, u: x[0] ** 2 + 1e-10 * (u[0] ** 2 + 3 * u[1] ** 2)),
        power=1.0, start=[1.0], controller=LQR(),
    )  # fmt: skip
    model = Model(np.array([[1.5, strength, strength]]), np.ones(1))
    controller = task.controller.optimise(task, model, rng())
    np.testing.assert_allclose(controller([1.0], 0) * strength, [-1.125, -0.375], rtol=1e-4)
    # A dead-beat controller's excess is the square of its error in the next state, at each step.
    hessian = task.controller.hessian(controller, model, rng())
    assert hessian[0, 0] == pytest.approx(2 * 19, rel=1e-4)


def test_the_search_and_its_hessian_follow_the_units():
    def excess_and_forecast(scale, origin):
        zero = scale * origin

        def law(x, gains):
            return zero[2] + gains[0] * (x[0] - zero[0]) + gains[1]

        def cost(x, u):
            return ((x[0] - zero[0]) / scale[0] - 1) ** 2 + 0.1 * ((u[0] - zero[2]) / scale[2]) ** 2

        unit = np.array([scale[2] / scale[0], scale[2]])
        family = ParametricLaw(law, -6 * unit, 6 * unit)
        scorer = cart_in_units(scale, origin, cost=cost, controller=family).scorer
        points = zero + scale * rng().normal(size=(50, 3))
        features = np.column_stack([points, np.ones(50)])
        forecast = scorer.predicted_excess(features.T @ features)
        return *scorer.optimal_controller.parameters / unit, forecast

    expected = excess_and_forecast(np.ones(3), np.zeros(3))
    found = excess_and_forecast(np.array([1e-13, 1e6, 1e4]), np.array([1e6, 0, 10]))
    np.testing.assert_allclose(found, expected, rtol=0.05)
