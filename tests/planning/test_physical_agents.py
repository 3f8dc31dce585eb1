"""Agents and the paper's algorithms on models that need the filter."""

import numpy as np
import pytest
from conftest import cart_env, explored, make, rng
from small_rigs import TRUTH, true_model, warmer

from agents import AscentPlanner, Planner, check_agent, make_agent
from agents.design import LC3, WeightedTrace, dynamic_oed, information_limit
from agents.gaussian import gaussian_policy
from agents.planning.objectives.sensitivity_adjoint import adjoint_pass
from agents.planning.objectives.sensitivity_filter import filter_plans
from agents.planning_agent import PlanningAgent
from agents.running.playing import play
from gym_taskexp import InputError, TaskEnv
from gym_taskexp.information import covariates_of


def predicted(env, runs):
    scorer = env.unwrapped.scorer
    return scorer.predicted_excess(covariates_of(scorer.task, scorer.model, runs))


def test_task_driven_comes_near_the_best_design_for_the_heaters():
    env = make("heaters")
    ours, plain = (predicted(env, explored(n, env, 3).runs) for n in ("task_driven", "a_optimal"))
    assert ours < 1.25 * 0.00384 < plain
    # Each kernel has one signature, so no later step of an episode can compile.
    assert len(filter_plans.signatures) == len(adjoint_pass.signatures) == 1


def test_with_good_sensors_the_best_design_found_is_near_the_certified_limit(monkeypatch):
    monkeypatch.setattr("agents.design.limit._FILTERED_STEPS", 480)
    found, certified = (information_limit(cart_env(sensor_var=v)) for v in (1e-6, 0.0))
    assert (found.method, found.lower_bound) == ("best design found", None)
    assert found.constant == pytest.approx(certified.constant, rel=0.15)


def test_plans_reach_a_hill_that_is_narrower_than_the_noise():
    env = make("hills").unwrapped
    task, weights = env.task, np.diag([1.0, 1, 0, 0, 0, 0, 0, 0])

    def visits(policy_for):
        runs = [play(env, task, policy_for(rng(s)), s).runs("")[0] for s in range(20)]
        return sum(np.sum(np.linalg.norm(r.states[:-1] - (-5, 0), axis=1) < 1) for r in runs)

    ours = visits(lambda r: AscentPlanner().policy(task, env.scorer.model, weights, r))
    assert ours > max(10, 4 * visits(lambda r: gaussian_policy(task, r)))


@pytest.mark.parametrize("name", ["uniform", "cost_minimization"])
def test_agents_keep_the_contract_with_nuisances_and_dead_time(name):
    env = cart_env(sensor_var=0.01, delay=1, horizon=6)
    check_agent(name, env, episodes=3)


def test_a_optimal_design_does_not_depend_on_a_parameters_unit():
    task = warmer()
    weights = make_agent("a_optimal", task).weights()
    units = np.array([0.7, 0.2, 3.0])
    relative = np.diag(weights)[:3] * units**2
    assert relative == pytest.approx(relative[0])


def test_a_users_weights_and_planner_serve_a_physical_model():
    class Lag(PlanningAgent):
        def weights(self):
            return np.diag([0, 0, 1.0, 0, 0])

    class Wrapped(Planner):
        def policy(self, task, model, weights, rng):
            return AscentPlanner().policy(task, model, 2 * weights, rng)

    task = warmer()
    env, agent = TaskEnv(task, TRUTH), Lag(task, seed=0, planner=Wrapped())
    agent.explore(env, 1)
    ours, noise = (
        covariates_of(task, true_model(task), a.runs) for a in (agent, explored("gaussian", env, 1))
    )
    assert ours[2, 2] > 3 * noise[2, 2]


@pytest.mark.parametrize("weights", [np.zeros((5, 5)), np.diag([0, 0, 0, 1.0, 1.0])])
def test_with_nothing_to_learn_the_plan_still_keeps_its_limits(weights):
    task = warmer()
    policy = AscentPlanner().policy(task, true_model(task), weights, rng())
    (run,) = play(TaskEnv(task, TRUTH), task, policy, 0).runs("")
    assert np.sum(run.inputs**2) == pytest.approx(task.budget)


def test_a_plan_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("agents.planning.objectives.forecast._MOST_NUMBERS", 100)
    with pytest.raises(InputError, match="shorten the horizon"):
        make_agent("d_optimal", warmer()).ask([1.0, 0.0])


def test_dynamic_oed_lowers_its_objective_on_a_physical_model():
    task, objective = warmer(), WeightedTrace(np.diag([1.0, 1, 1, 0, 0]))
    env = TaskEnv(task, TRUTH)
    design = dynamic_oed(objective, LC3(env, task, seed=0), 3)
    noise = explored("gaussian", env, 4).posterior.covariates
    assert objective.value(design.covariates) < 0.5 * objective.value(noise)


def test_alcoi_plays_noise_for_half_its_episodes_and_takes_one_hessian():
    def is_noise(agent):
        pairs = zip(agent.runs, explored("gaussian", cart_env(), 8).runs, strict=True)
        return [np.array_equal(a.inputs, b.inputs) for a, b in pairs]

    agent = explored("alcoi", cart_env(), 5, total_episodes=8)
    hessian = agent.memory["hessian"]
    agent.explore(cart_env(), 3)
    assert agent.memory["hessian"] is hessian
    assert is_noise(agent) == [True] * 4 + [False] * 4
    assert predicted(cart_env(), agent.runs[4:]) < predicted(cart_env(), agent.runs[:4])
    assert is_noise(explored("alcoi", cart_env(), 8)) == [1, 0, 1, 0, 1, 1, 0, 0]
    with pytest.raises(InputError, match="total_episodes is 0"):
        make_agent("alcoi", agent.task, total_episodes=0)
