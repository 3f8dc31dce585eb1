"""Narrow zones that the probes miss, against costs that are known in closed form."""

import warnings

import numpy as np
import pytest
from conftest import cart_task, rng
from heater_rig import Plain
from scipy.stats import norm

from agents import design_experiment
from agents.design.limit_affine import affine_design
from agents.design.objectives import WeightedTrace
from gym_taskexp import LQR, GreyBox, InputError, Prior, Task, TaskEnv
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.lqr.synthesis import NotOptimalWarning
from gym_taskexp.control.structure import affine_features, quadratic_cost
from gym_taskexp.task import Model
from gym_taskexp.uncertainty import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")
PENALTY = 1e6
# The first state is the last input, plus noise of variance 1. The second is only noise.
MATRIX = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, 0.0]])


def zoned_cost(x, u, h):
    is_in_zone = 5000 < x[0] < 5001 or 6000 < u[0] < 6001 or (h == 2 and 7000 < x[0] < 7001)
    return x[0] ** 2 + u[0] ** 2 + (PENALTY if is_in_zone else 0.0)


def zoned_features(x, u):
    return x[0], x[1], 0.0 if 8000 < u[0] < 8001 else u[0]


def zoned_task(**changes):
    settings = {"features": zoned_features, "cost": zoned_cost, "horizon": 4, "noise_var": 1.0}
    return cart_task(**settings | changes)


def holding(task, level):
    return LQR().build(task, np.tile([0.0, 0.0, level], (task.horizon, 1, 1)))


def chance_within(low, high):
    return norm.cdf(high) - norm.cdf(low)


@pytest.mark.parametrize(
    ("level", "extra"),
    [
        (5000.5, 3 * PENALTY * chance_within(-0.5, 0.5)),
        (4997.0, 3 * PENALTY * chance_within(3, 4)),  # one episode in 250
        (6000.5, 4 * PENALTY),
        (7000.5, PENALTY * chance_within(-0.5, 0.5)),
        (8000.5, -3 * 8000.5**2),
    ],
    ids=["state", "rare state", "input", "one step", "dead zone"],
)
def test_a_zone_that_the_controller_enters_is_in_its_score(level, extra):
    task = zoned_task()
    assert quadratic_cost(task) is not None and affine_features(task) is not None
    score = TaskEnv(task, MATRIX).score(holding(task, level))
    assert score.standard_error > 0
    assert score.cost == pytest.approx(7 * level**2 + 3 + extra, abs=4 * score.standard_error + 1)


def test_a_zone_that_no_rollout_comes_near_leaves_the_score_exact():
    task = zoned_task()
    score = TaskEnv(task, MATRIX).score(holding(task, 4980.0))
    assert score == (pytest.approx(7 * 4980.0**2), 0, pytest.approx(7 * 4980.0**2 + 3))


def test_a_callable_that_is_affine_only_most_of_the_time_is_sampled():
    def rarely_kicks(y, h):
        return [100.0 if y[1] > 3.5 else 0.0]

    model = Model(MATRIX, np.ones(2))
    assert exact_cost(zoned_task(), model, rarely_kicks, 4096) is None
    assert exact_cost(zoned_task(), model, lambda y, h: [0.0], 4096) == pytest.approx(3)


@pytest.mark.parametrize(
    ("start", "complaint"), [(10_001.0, "cost is not quadratic"), (-16_001.0, "not affine")]
)
def test_lqr_warns_if_its_own_controller_enters_a_zone(start, complaint):
    # Over two steps of x' = x + u, it goes half of the way to zero.
    task = zoned_task(horizon=2, start=[start, 0.0])
    env = TaskEnv(task, [[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]])
    with pytest.warns(NotOptimalWarning, match=complaint):
        score = env.score(holding(task, 0.0))
    assert score.standard_error > 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        LQR().optimise(zoned_task(horizon=2, start=[9_000.0, 0.0]), env.scorer.model, rng())


def test_a_design_warns_if_the_controller_that_it_serves_enters_a_zone():
    guess = Prior(guess=[[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]], std=0.1)
    with pytest.warns(NotOptimalWarning, match="cost is not quadratic"):
        design_experiment(zoned_task(horizon=2, start=[10_001.0, 0.0], prior=guess))


@pytest.mark.parametrize(("input_size", "is_certified"), [(100.0, True), (8000.0, False)])
def test_no_limit_is_certified_whose_design_meets_a_dead_zone(input_size, is_certified):
    task = zoned_task(power=input_size**2)
    objective = WeightedTrace(np.eye(3)[None].repeat(2, axis=0), Uncertainty(np.ones(2)))
    design = affine_design(task, Model(MATRIX, np.ones(2)), objective)
    assert (design is not None) == is_certified


def test_a_dead_zone_in_a_physical_model_is_found():
    def step(x, u, p):
        return (p.gain * (0.0 if 8000 < u[0] < 8001 else u[0]),)

    model = GreyBox(step=Plain(step), parameters={"gain": 1.0})
    cost = Plain(lambda x, u: x[0] ** 2 + u[0] ** 2)
    task = Task(model=model, cost=cost, states=1, inputs=1, horizon=2, power=1.0, controller=LQR())
    noiseless = Model(np.ones(1), np.zeros(1))
    assert exact_cost(task, noiseless, lambda y, h: 7999.0) == pytest.approx(3 * 7999.0**2)
    assert exact_cost(task, noiseless, lambda y, h: 8000.5) is None


@pytest.mark.parametrize("width", [0.005, 0.02])
def test_the_grid_is_not_trusted_with_a_zone_that_is_as_narrow_as_its_cells(width):
    def cost(x, u):
        return x[0] ** 2 + u[0] ** 2 + (PENALTY if 50.003 < x[0] < 50.003 + width else 0.0)

    task = cart_task(features=Plain(lambda x, u: u), cost=Plain(cost), states=1, horizon=3)
    model = Model(np.ones((1, 1)), np.ones(1))
    assert exact_cost(task, model, lambda y, h: 50.0, 4096) is None
    assert exact_cost(task, model, lambda y, h: np.tanh(y)) is not None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"power": 1e300}, "power is 1e\\+300"),
        ({"power": None, "bounds": (-1e200, 1e200)}, "bounds is"),
        ({"bounds": (1e150, 2e150)}, "bounds is"),
        ({"start": [1e150, 0.0]}, "start is"),
        ({"cost": Plain(lambda x, u: 1e290 * (x @ x + u @ u))}, "the cost near the start"),
    ],
)
def test_a_setting_that_overflows_is_named(changes, cause):
    with pytest.raises(InputError, match=f"{cause}.* floating point"):
        cart_task(**changes)


def test_a_model_of_the_wrong_size_never_reaches_the_filter():
    task, model = zoned_task(sensor_var=0.1), Model(MATRIX, np.ones(3), 0.1)
    with pytest.raises(InputError, match="give 1 or 2 variances"):
        LQR().synthesise(task, model, rng(), 1.0)
    with pytest.raises(InputError, match="give 1 or 2 variances"):
        LQR().design_blocks(task, model, rng())


@pytest.mark.parametrize("shape", [(), (12, 3), (11, 1, 3), (12, 2, 3), (12, 1, 2)])
def test_gains_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(InputError, match=r"give gains of shape \(12, 1, 3\)"):
        LQR().build(cart_task(), np.zeros(shape))
