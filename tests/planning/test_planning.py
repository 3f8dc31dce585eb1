import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, make, rng

from agents import AscentPlanner, ShootingPlanner
from agents.planning.objectives.noise import default_samples, noise_offsets
from agents.planning.plans import best_plans
from agents.planning.rollouts import make_problem, plan_values
from agents.running.episode import play
from gym_taskexp import TaskEnv
from gym_taskexp.task import Model

STILL = Model(CART_MATRIX, np.zeros(2))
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
    problem = make_problem(cart_task(), STILL, np.eye(4), np.zeros((2, 1)))
    plans = np.ones((12, 1, 3)) * [1e200, 1e-3, np.nan]
    values = plan_values(problem, np.zeros(2), 0, plans)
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
    assert [default_samples(s.task, s.model) > 1 for s in scorers] == [True, False, False]
    task, model = scorers[0].task, scorers[0].model
    problem = make_problem(
        task, model, np.diag(np.arange(12) == 2) * 1.0, noise_offsets(task, model, 400)
    )
    value = plan_values(problem, np.zeros(1), 0, np.array([[[10.0]], [[0.0]]]))[0]
    assert value == pytest.approx(0.2 * 8 / 15 / np.sqrt(0.2 * np.pi), rel=0.02)
