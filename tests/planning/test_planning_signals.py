"""Plans under exogenous signals, against the rigs' equations in NumPy."""

import numpy as np
import pytest
from conftest import rng
from scipy.optimize import minimize
from windy import HORIZON, OTHER, RIGS, USUAL, reference, true_model

from agents import AscentPlanner, ShootingPlanner
from agents.planning.objectives.choice import episode_objective
from agents.running.episode import Episode
from agents.running.playing import play
from gym_taskexp import TaskEnv

HEAT = rng().uniform(-1, 1, HORIZON)
WEIGHTS = np.diag([1.0, 2.0, 0.5]) + 0.2


def cost_from(step, task, heat, signals):
    states, _ = reference(task, heat, signals)
    return np.sum(((states - signals["target"])[:-1] ** 2 + 0.1 * heat**2)[step:])


def information_from(step, task, heat, signals):
    """As the objectives count it: a regression's from `step` on, and a filter's in all."""
    if task.model is None:
        states, _ = reference(task, heat, signals)
        features = np.array([states[:-1], heat * signals["wind"][:-1], signals["outside"][:-1]])
        return np.sum(WEIGHTS * (features[:, step:] @ features[:, step:].T)) / WEIGHTS.max()
    theta = true_model(task).parameters
    moved = [reference(task, heat, signals, theta + move)[1] for move in 1e-5 * np.eye(3)]
    slopes = (moved - reference(task, heat, signals)[1]) / 1e-5
    return np.sum(WEIGHTS * (slopes @ slopes.T)) / 1e-4


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("reward", ["information", "cost"])
@pytest.mark.parametrize("news", [{}, OTHER], ids=["usual", "news"])
def test_a_plan_is_valued_along_the_course_in_force_from_the_current_step(rig, reward, news):
    task = RIGS[rig][0]()
    signals = USUAL | news
    weights = None if reward == "cost" else WEIGHTS
    objective = episode_objective(task, true_model(task), weights, 1, rng())
    if news:
        objective.follow(task.course.told(0, news))
    _, readings = reference(task, HEAT, signals)
    step = 4
    for h in range(step + 1):
        objective.see(readings[[h]], HEAT[:h, None])
    plan = HEAT[step:, None, None]
    if reward == "cost":
        expected = -cost_from(step, task, HEAT, signals)
    else:
        expected = information_from(step, task, HEAT, signals)
    assert objective.values(plan)[0] == pytest.approx(expected, rel=3e-3)

    gradient = objective.gradient(plan).ravel()
    moves = 1e-3 * np.eye(len(plan))[:, None]
    differences = (objective.values(plan + moves) - objective.values(plan - moves)) / 2e-3
    np.testing.assert_allclose(gradient, differences, atol=5e-3 * np.abs(differences).max())


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("told_at", [0, 3])
def test_a_planner_acts_on_a_forecast_even_after_it_has_prepared(rig, told_at):
    task = RIGS[rig][0]()
    signals = USUAL | {"target": np.where(np.arange(HORIZON + 1) < 5, 0.0, -1.0)}
    policy = AscentPlanner(iterations=30, interval=HORIZON).policy(
        task, true_model(task), None, rng()
    )
    first = reference(task, [], signals)[1]
    policy.prepare(first, task.budget)
    episode = Episode(task, policy, first)
    for step in range(HORIZON):
        if step == told_at:
            episode.hear({"target": signals["target"][step:]})
        heat = np.append(episode.inputs, episode.ask())
        episode.tell(reference(task, heat, signals)[1][-1:], None, True)

    # The readings are affine in the inputs, so the best rest of the run is a small problem.
    free = reference(task, np.zeros(HORIZON), signals)[0]
    gains = np.transpose([reference(task, unit, signals)[0] - free for unit in np.eye(HORIZON)])

    def total_cost(later):
        inputs = np.append(heat[:told_at], later)
        return np.sum((free + gains @ inputs - signals["target"])[:-1] ** 2 + 0.1 * inputs**2)

    energy = task.budget - np.sum(heat[:told_at] ** 2)
    budget = {"type": "ineq", "fun": lambda later: energy - later @ later}
    best = minimize(total_cost, np.zeros(HORIZON - told_at), constraints=budget).fun
    assert total_cost(heat[told_at:]) < 1.02 * best


@pytest.mark.parametrize("planner", [AscentPlanner(), ShootingPlanner()])
def test_energy_goes_where_a_signal_makes_it_teach_most(planner):
    make_task, truth = RIGS["regression"]
    task = make_task()
    policy = planner.policy(task, true_model(task), np.diag([0.0, 1.0, 0.0]), rng())
    (run,) = play(TaskEnv(task, truth), task, policy, 0).runs("")
    wind = USUAL["wind"][:-1]
    assert np.sum((run.inputs[:, 0] * wind) ** 2) > 0.85 * task.budget * wind.max() ** 2
