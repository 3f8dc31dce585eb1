import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, make, rng

from agents import AscentPlanner, ShootingPlanner
from agents.planning.objectives.features import FeatureObjective
from agents.planning.objectives.noise import feature_sample_count
from agents.planning.plans import best_plans
from agents.running.playing import play
from gym_taskexp import TaskEnv
from gym_taskexp.control.structure import affine_features
from gym_taskexp.task import Model

STILL = Model(CART_MATRIX, np.zeros(2))
NOTHING_PLAYED = np.zeros((0, 1))
PLANNERS = [AscentPlanner(), ShootingPlanner(), AscentPlanner(lookahead=4, candidates=8)]


def played(planner, task, weights, seed=0, model=STILL):
    env = TaskEnv(task, CART_MATRIX, noise_var=0.0)
    (run,) = play(env, task, planner.policy(task, model, weights, rng(seed)), 0).runs("")
    return run


@pytest.mark.parametrize(("planner", "share"), [(AscentPlanner(), 0.999), (ShootingPlanner(), 0.8)])
def test_planners_reach_the_top_eigenvalue_of_a_linear_system(planner, share):
    task, matrix = cart_task(), CART_MATRIX * [1, 1, 1, 0]
    powers = [np.linalg.matrix_power(matrix[:, :2], k) @ matrix[:, 2] for k in range(12)]
    response = [[powers[t - s - 1][0] if s < t else 0 for s in range(12)] for t in range(12)]
    policy = planner.policy(task, Model(matrix, np.zeros(2)), np.diag([1.0, 0, 0, 0]), rng())
    (run,) = play(TaskEnv(task, matrix, noise_var=0.0), task, policy, 0).runs("")
    ratio = np.sum(run.states[:-1, 0] ** 2) / (task.budget * np.linalg.norm(response, 2) ** 2)
    assert share < ratio < 1 + 1e-9


def test_with_energy_to_spare_cost_minimisation_matches_riccati():
    task = cart_task(power=100.0)
    run = played(AscentPlanner(iterations=100), task, None)
    best = task.controller.optimise(task, STILL, rng())
    expected = [best(state, h) for h, state in enumerate(run.states[:-1])]
    np.testing.assert_allclose(run.inputs, expected, atol=0.01)


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize("bounds", [(-0.5, 3.0), (1.0, 2.0)])
def test_planners_ask_only_for_what_the_limits_allow(planner, bounds):
    task = cart_task(bounds=bounds, power=0.5)
    policy, energy = planner.policy(task, STILL, np.eye(4), rng()), task.budget
    for step in range(task.horizon):
        action = policy(np.zeros(2), step, energy)
        energy -= task.limits.energy(action)
        assert bounds[0] <= action[0] <= bounds[1]
        assert energy > -1e-9
        energy = max(energy, 0.0)
    assert energy < 0.2 * task.budget


def test_an_overflow_loses_to_every_finite_rollout():
    objective = FeatureObjective(cart_task(), STILL, np.eye(4), samples=1)
    objective.see(np.zeros(2), NOTHING_PLAYED)
    plans = np.ones((12, 1, 3)) * [1e200, 1e-3, np.nan]
    values = objective.values(plans)
    assert values[0] == values[2] == -np.inf
    assert best_plans(values, 1, rng()).tolist() == [1]


@pytest.mark.parametrize("planner", PLANNERS[:2])
@pytest.mark.parametrize("scale", [0.0, 1e200], ids=["flat", "overflowing"])
def test_ties_spend_the_energy_in_no_favoured_direction(planner, scale):
    task, model = cart_task(horizon=4), Model(scale * np.ones((2, 4)), np.zeros(2))
    weights = np.diag([1.0, 1.0, 0.0, 0.0])
    inputs = np.array([played(planner, task, weights, seed, model).inputs for seed in range(200)])
    np.testing.assert_allclose(np.sum(inputs**2, axis=1), task.budget)
    assert np.abs(inputs.mean(axis=0)).max() < 4 * np.sqrt(task.power / 200)


@pytest.mark.parametrize("planner", PLANNERS)
def test_no_plan_survives_a_reset(planner):
    task = cart_task()
    first = played(planner, task, np.eye(4))
    played(planner, task, np.diag([0.0, 1, 0, 0]), seed=1)
    np.testing.assert_array_equal(first.inputs, played(planner, task, np.eye(4)).inputs)


def test_noise_is_planned_for_where_features_are_sharp_and_matches_the_integral():
    scorers = [make(name).unwrapped.scorer for name in ("bump", "drone", "car")]
    assert [feature_sample_count(s.task, s.model) > 1 for s in scorers] == [True, False, False]
    task, model = scorers[0].task, scorers[0].model
    objective = FeatureObjective(task, model, np.diag(np.arange(12) == 2) * 1.0, samples=400)
    objective.see(np.zeros(1), NOTHING_PLAYED)
    value = objective.values(np.array([[[10.0]], [[0.0]]]))[0]
    assert value == pytest.approx(0.2 * 8 / 15 / np.sqrt(0.2 * np.pi), rel=0.02)


def banded_features(x, u):
    return x[0], x[1], u[0], max(0.0, (x[0] - 17.3) * (17.6 - x[0]))


def test_the_gradient_feels_a_feature_that_the_probes_for_affine_ones_miss():
    task = cart_task(features=banded_features)
    assert affine_features(task) is not None
    objective = FeatureObjective(task, STILL, np.diag([0, 0, 0, 1.0]), samples=1)
    objective.see(np.array([17.0, 1.0]), NOTHING_PLAYED)
    plan = np.full((12, 1, 1), 6.0)
    moves = 1e-6 * np.eye(12)[:, None]
    expected = (objective.values(plan + moves) - objective.values(plan - moves)) / 2e-6
    assert expected.any()
    np.testing.assert_allclose(objective.gradient(plan).ravel(), expected, rtol=1e-3, atol=1e-9)
