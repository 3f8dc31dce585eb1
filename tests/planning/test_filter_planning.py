"""Planning through the filter, against the likelihood, differences and a general optimiser."""

import copy
import pickle

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, rng
from scipy.optimize import minimize
from small_rigs import TRUTH, true_model, warmer

from agents import AscentPlanner, ShootingPlanner, make_agent
from agents.design import WeightedTrace
from agents.design.objectives import SmallestEigenvalue
from agents.planning.objectives.choice import episode_objective
from agents.planning.objectives.cost import CostObjective
from agents.planning.objectives.goal import Goal, Weights, goal_behind
from agents.planning.objectives.information import FisherTraceObjective
from agents.planning.open_loop import best_experiment
from agents.running.playing import play
from gym_taskexp import TaskEnv, Trajectory
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.information import covariates_of, uncertainty_at
from gym_taskexp.models.rollout import replay
from gym_taskexp.task import Model

RIGS = {
    "plain": {},
    "nuisances": {"start_std": None, "per_run": True},
    "dead time": {"delay": 2.5},
    "unknown dead time": {"delay": "late"},
    "noisy": {"noise_var": 0.003, "start_std": 0.1},
}
NOTHING = np.zeros((0, 1))


def mean_run(task, model, inputs):
    start = task.dynamics.full_states(task.dynamics.start_moments[0][:, None])
    return Trajectory(
        replay(task.dynamics, model.parameters, start, inputs)[1][:, :, 0], inputs[:, :, 0]
    )


def some_weights(size):
    root = rng(1).standard_normal((size, size))
    return root @ root.T


def differences(plan_objective, plan):
    moves = 1e-3 * np.eye(len(plan))[:, None]
    return (plan_objective.values(plan + moves) - plan_objective.values(plan - moves)) / 2e-3


@pytest.mark.parametrize("rig", RIGS)
def test_the_reward_is_the_likelihoods_information_before_and_during_the_run(rig):
    task, plan, weights = warmer(**RIGS[rig]), rng().uniform(0, 3, (24, 1, 1)), some_weights(5)
    model = true_model(task)
    run, plan_objective = mean_run(task, model, plan), FisherTraceObjective(task, model, weights, 1)
    expected = np.sum(weights * covariates_of(task, model, [run]))
    for step in range(10):
        plan_objective.see(run.states[step], run.inputs[:step])
        # With process noise, the likelihood also learns a little from the innovations' variances.
        assert plan_objective.values(plan[step:])[0] == pytest.approx(
            expected, rel=0.02 if rig == "noisy" else 2e-3
        )


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("reward", ["linear", "goal", "cost"])
def test_gradients_match_differences_of_the_values(rig, reward):
    task, plan, weights = warmer(**RIGS[rig]), rng().uniform(0, 2, (24, 1, 1)), some_weights(5)
    model = true_model(task)
    if reward == "goal":
        objective = WeightedTrace(weights, uncertainty_at(task, model))
        weights = Weights.towards(Goal(objective, np.eye(5)), weights)
    plan_objective = episode_objective(task, model, None if reward == "cost" else weights, 1, rng())
    run = mean_run(task, model, plan)
    for step in range(5):
        plan_objective.see(run.states[step] + 0.05, run.inputs[:step])
    ahead = plan[4:16]
    expected = differences(plan_objective, ahead)
    plan_objective.values(ahead)
    share = 0.1 if rig == "noisy" else 0.01  # the gains are held, and there they matter
    assert np.linalg.norm(
        plan_objective.gradient(ahead).ravel() - expected
    ) < share * np.linalg.norm(expected)


@pytest.mark.parametrize("delay", [0, 1.5])
def test_on_regressors_the_filter_agrees_with_the_fast_kernels(delay):
    task, plan = cart_task(delay=delay, noise_var=1.0), rng().standard_normal((12, 1, 3))
    model, weights = Model(CART_MATRIX, np.ones(2)), some_weights(4)
    weights /= np.abs(weights).max()
    fast = episode_objective(task, model, weights, 1, rng())
    slow = FisherTraceObjective(task, model, np.kron(np.diag([1.0, 0.0]), weights), 1)
    gradients = []
    for plan_objective in (fast, slow):
        plan_objective.see(np.array([0.3, -0.2]), NOTHING)
        plan_objective.values(plan[:, :, :1].copy())
        gradients.append(plan_objective.gradient(plan[:, :, :1].copy()))
    np.testing.assert_allclose(fast.values(plan), slow.values(plan), rtol=1e-6)
    np.testing.assert_allclose(*gradients, atol=2e-3 * np.abs(gradients[0]).max())


def test_the_cost_follows_the_filters_estimate_and_skips_missing_readings():
    task = warmer(**RIGS["noisy"])
    model, plan = true_model(task), rng().uniform(0, 3, (24, 1, 1))
    env = TaskEnv(task, TRUTH)
    (run,) = play(env, task, lambda y, step, energy: plan[step, 0] / 2, 0).runs("")
    run.states[5, 0] = run.states[7] = np.nan
    likelihood = Likelihood(task.dynamics, [run], model.parameters)
    (track,) = likelihood.tracks(likelihood.values(model))
    plan_objective = CostObjective(task, model)
    for step in range(24):
        plan_objective.see(run.states[step], run.inputs[:step])
        # The likelihood's filter also adds the model's curvature. A reading moves a state by 0.05.
        np.testing.assert_allclose(plan_objective.forecasts[0].state, track.states[step], atol=3e-3)


def test_an_open_loop_design_is_as_good_as_a_general_optimiser_finds():
    task = warmer()
    model = true_model(task)
    objective = WeightedTrace(some_weights(5), uncertainty_at(task, model))

    def value(inputs):
        return objective.value(
            covariates_of(task, model, [mean_run(task, model, inputs.reshape(-1, 1, 1))])
        )

    inputs = best_experiment(task, model, Goal(objective, np.zeros((5, 5))), rng())
    budget = {"type": "ineq", "fun": lambda u: task.budget - u @ u}
    settings = {
        "bounds": [(-1, 3)] * 24,
        "constraints": budget,
        "options": {"eps": 1e-3, "maxiter": 15},
    }
    best = minimize(lambda u: np.log(value(u)), np.repeat([2.0, 0, 2, 0], 6), **settings)
    assert np.sum(inputs**2) <= task.budget * (1 + 1e-9)
    assert value(inputs) < 1.02 * np.exp(best.fun)


@pytest.mark.parametrize(
    "planner", [AscentPlanner(), AscentPlanner(lookahead=6), ShootingPlanner(50)]
)
@pytest.mark.parametrize("rig", ["nuisances", "unknown dead time", "noisy"])
def test_planners_earn_more_than_noise_within_the_limits(planner, rig):
    task, weights = warmer(**RIGS[rig]), np.diag([0, 1.0, 0, 0, 0])
    model, env = true_model(task), TaskEnv(task, TRUTH)
    policies = (
        planner.policy(task, model, weights, rng()),
        make_agent("gaussian", task).policy(rng()),
    )
    ours, noise = (play(env, task, policy, 0).runs("") for policy in policies)
    assert np.sum(ours[0].inputs ** 2) <= task.budget * (1 + 1e-9)
    assert covariates_of(task, model, ours)[1, 1] > 2 * covariates_of(task, model, noise)[1, 1]


def test_a_plan_stands_while_the_readings_agree_with_it(monkeypatch):
    calls, gradient = [], FisherTraceObjective.gradient
    monkeypatch.setattr(
        FisherTraceObjective, "gradient", lambda *given: calls.append(0) or gradient(*given)
    )
    for noise_var, replans in ((0.0, False), (0.003, True)):
        task = warmer(noise_var, 0.1 * replans)
        policy = AscentPlanner().policy(task, true_model(task), np.eye(5), rng())

        def act(outputs, step, energy, policy=policy):
            if step == 1:
                calls.clear()
            return policy(outputs, step, energy)

        play(TaskEnv(task, TRUTH), task, act, 0)
        assert bool(calls) == replans


def test_weights_keep_their_goal_in_copies_until_they_are_changed():
    goal = Goal(WeightedTrace(np.eye(2)), np.eye(2))
    weights = Weights.towards(goal, np.eye(2))
    assert goal_behind(weights) is goal
    assert goal_behind(2 * weights) is None
    for twin in (pickle.loads(pickle.dumps(weights)), copy.deepcopy(weights), copy.copy(weights)):
        np.testing.assert_array_equal(goal_behind(twin).covariates, goal.covariates)
    weights[0, 0] = 0
    assert goal_behind(copy.deepcopy(weights)) is None
    assert goal_behind(weights) is None


def test_uniform_design_does_not_depend_on_units():
    covariates, units = some_weights(3), np.array([1e-3, 1.0, 50.0])
    plain, scaled = SmallestEigenvalue(), SmallestEigenvalue(units=units)
    changed = covariates / np.outer(units, units)
    assert scaled.value(changed) == pytest.approx(plain.value(covariates))
    np.testing.assert_allclose(
        scaled.gradient(changed), plain.gradient(covariates) * np.outer(units, units)
    )
