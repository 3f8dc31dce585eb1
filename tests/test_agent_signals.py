"""Agents under exogenous signals: what they record, learn, save and design."""

import copy
import dataclasses
import pickle

import numpy as np
import polars as pl
import pytest
from conftest import cart_task, explored
from windy import HORIZON, MATRIX, OTHER, RIGS, USUAL, features, physical, reference, regression

from agents import Agent, GaussianAgent, design_experiment, fit_logs, make_agent
from agents.design import LC3, information_limit
from agents.storage.formats import json_member, parse_archive
from gym_taskexp import InputError, Task, TaskEnv, Trajectory


def play_by_hand(agent, signals, steps, news_at):
    """Go on to `steps` steps on the rig in NumPy. `news_at(step)` is what each `ask` is told."""
    heat = [] if agent._episode is None else list(np.ravel(agent._episode.inputs))
    for step in range(len(heat), steps):
        reading = reference(agent.task, heat, signals)[1][-1]
        heat.append(agent.ask([reading], exogenous=news_at(step)).item())
        last_news = news_at(HORIZON) if step == HORIZON - 1 else None
        agent.tell([reference(agent.task, heat, signals)[1][-1]], exogenous=last_news)
    return heat


def values_at(step):
    return {name: values[step] for name, values in OTHER.items()}


def forecast_at(step):
    return None if step else OTHER


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("news_at", [values_at, forecast_at])
def test_ask_and_tell_records_the_signals_that_held(rig, news_at):
    make_task, truth = RIGS[rig]
    agent = make_agent("d_optimal", make_task(), 0)
    play_by_hand(agent, OTHER, HORIZON, news_at)
    (run,) = agent.runs
    assert run.has_held_inputs
    for name, values in (USUAL | OTHER).items():
        np.testing.assert_array_equal(run.exogenous[name], values)
    np.testing.assert_allclose(agent.fit(), truth, atol=5e-3)


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("name", ["gaussian", "task_driven", "cost_minimization", "ppo"])
def test_exploring_learns_from_the_envs_signals_and_not_from_the_usual_ones(rig, name):
    make_task, truth = RIGS[rig]
    agent = make_agent(name, make_task(), 0)
    agent.explore(TaskEnv(make_task(True), truth), 2)
    np.testing.assert_array_equal(agent.runs[-1].exogenous["outside"], OTHER["outside"])
    np.testing.assert_allclose(agent.fit(), truth, atol=0.03)


class Follower(Agent):
    def policy(self, rng):
        return lambda state, step, energy, d: [0.1 * d.outside]


def test_a_value_holds_until_the_next_episode_and_a_policy_may_take_it():
    agent = Follower(regression())
    assert agent.ask([0.0], exogenous={"outside": 7.0}) == pytest.approx([0.7])
    agent.tell([0.0], valid=False)
    assert agent.ask([0.0]) == pytest.approx([0.7])
    agent.tell([0.0], exogenous={"outside": [2.0, 3.0]})
    assert agent.ask([0.0]) == pytest.approx([0.2])
    agent.tell([0.0])
    agent.end_episode()
    (run,) = agent.runs
    assert (run.first_step, run.exogenous["outside"].tolist()) == (1, [7, 2, 3])
    np.testing.assert_array_equal(run.exogenous["wind"], USUAL["wind"][1:4])
    with pytest.warns(UserWarning, match="outside was given before, but this episode starts on"):
        assert agent.ask([0.0]) == pytest.approx([0.1 * USUAL["outside"][0]])


@pytest.mark.parametrize(
    ("news", "message"),
    [
        ({"outsde": 1.0}, "did you mean 'outside'"),
        ({"outside": np.ones((3, 2))}, r"has shape \(3, 2\)"),
        ({"outside": np.nan}, "holds nan"),
        ([1.0], "give names and values"),
    ],
)
def test_bad_news_is_refused_and_changes_nothing(news, message):
    agent = GaussianAgent(regression(), seed=0)
    with pytest.raises(InputError, match=message):
        agent.ask([0.0], exogenous=news)
    asked = agent.ask([0.0])
    with pytest.raises(InputError, match=message):
        agent.tell([1.0], exogenous=news)
    assert agent.ask([0.0]) == asked


def test_an_env_that_hides_a_signal_of_the_model_is_refused():
    env = TaskEnv(regression(), MATRIX)
    env.reset = lambda seed: (None, {"state": np.zeros(1)})
    with pytest.raises(InputError, match=r"gives no info.*'wind'"):
        GaussianAgent(regression()).explore(env, 1)


def test_a_copy_in_mid_episode_keeps_the_forecast():
    agent = make_agent("d_optimal", physical(), 0)
    play_by_hand(agent, OTHER, 3, forecast_at)
    twins = [pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent)]
    expected = play_by_hand(agent, OTHER, 6, forecast_at)
    assert [play_by_hand(twin, OTHER, 6, forecast_at) for twin in twins] == [expected] * 2


def format_of(path):
    return json_member(parse_archive(path, path.read_bytes()), "header").value("format_version")


def test_a_saved_agent_keeps_all_of_its_runs_and_knows_its_signals(tmp_path):
    task = physical()
    agent = explored("gaussian", TaskEnv(task, RIGS["physical"][1]), 1)
    logged = Trajectory(
        np.zeros((3, 1)),
        np.zeros((2, 1)),
        source="log.csv",
        lines=np.array([2, 3, 5]),
        exogenous={"wind": [1.0, 2.0, 1.0], "outside": 0.0},
        times=[0.0, 0.2, 1.0],
        last_input=[0.5],
    )
    agent.observe(logged, check=False)
    path = tmp_path / "agent.npz"
    agent.save(path)
    loaded = GaussianAgent.load(path, physical(True))  # another usual course is the same model
    for run, saved in zip(loaded.runs, agent.runs, strict=True):
        np.testing.assert_equal(dataclasses.asdict(run), dataclasses.asdict(saved))
    np.testing.assert_array_equal(loaded.fit(), agent.fit())
    assert format_of(path) == 2
    with pytest.raises(
        InputError, match=r"saved with interpolate \['outside'\], and this task has"
    ):
        GaussianAgent.load(path, dataclasses.replace(task, interpolate=()))


def test_a_saved_agent_tells_features_apart_by_the_signal_that_they_read(tmp_path):
    path = tmp_path / "agent.npz"
    explored("gaussian", TaskEnv(regression(), MATRIX), 1).save(path)
    other = dataclasses.replace(regression(), features=lambda x, u, d: (x[0], u[0] * d.wind, d[2]))
    with pytest.raises(InputError, match="saved with other features"):
        GaussianAgent.load(path, other)


def test_an_agent_without_the_new_features_is_saved_in_the_first_format(tmp_path):
    path = tmp_path / "agent.npz"
    GaussianAgent(cart_task()).save(path)
    assert format_of(path) == 1
    with pytest.raises(InputError, match="saved with nominal_input None"):
        GaussianAgent.load(path, cart_task(nominal_input=1.0))


def test_a_designs_file_has_the_signals_so_that_it_fits_once_it_is_played(tmp_path):
    task = physical()
    experiment = design_experiment(task)
    guess = task.belief.mean
    expected = reference(task, experiment.inputs[:, 0], USUAL, guess)[1]
    np.testing.assert_allclose(experiment.outputs[:, 0], expected, atol=2e-3)
    assert "supposes the usual course of wind and outside" in str(experiment)

    experiment.save(tmp_path / "next.csv")
    table = pl.read_csv(tmp_path / "next.csv")
    assert table.columns == ["step", "heat", "wind", "outside", "target"]
    readings = reference(task, table["heat"][:-1], table)[1]
    table.with_columns(sensed=readings).write_csv(tmp_path / "played.csv")
    fit = fit_logs(task, tmp_path / "played.csv")
    np.testing.assert_allclose(fit.estimate, RIGS["physical"][1], atol=5e-3)


def test_a_design_says_that_it_holds_an_input_which_logs_interpolate():
    experiment = design_experiment(dataclasses.replace(physical(), interpolate=["heat"]))
    assert any("holds each input for a step" in line for line in experiment.warnings)


@pytest.mark.parametrize("limits", [{}, {"max_change": 0.5}], ids=["free", "max_change"])
def test_experiments_spend_and_change_from_the_nominal_input(limits):
    task = dataclasses.replace(regression(), nominal_input=300.0, **limits)
    agent = explored("d_optimal", TaskEnv(task, MATRIX), 2)
    designs = [design_experiment(task, runs).inputs for runs in ([], agent.runs)]
    for inputs in (*designs, *(run.inputs for run in agent.runs)):
        assert 0.1 * task.budget < np.sum((inputs - 300) ** 2) < task.budget + 1e-6
        assert np.abs(np.diff(inputs[:, 0], prepend=300)).max() <= task.changes[0] + 1e-9


def test_a_limit_is_certified_only_if_the_model_is_the_same_at_each_step(monkeypatch):
    monkeypatch.setattr("agents.design.limit._SEARCH_EPISODES", 20)
    assert not information_limit(TaskEnv(regression(), MATRIX)).is_certified
    steady = dataclasses.replace(regression(), exogenous=USUAL | {"wind": 2.0, "outside": 1.0})
    env = TaskEnv(steady, MATRIX)
    limit = information_limit(env)
    assert limit.is_certified
    covariates = explored("task_driven", env, 20).posterior.covariates / 20
    assert 0.98 < env.scorer.predicted_excess(covariates) / limit.constant < 1.5


def test_a_regret_minimiser_says_what_a_task_for_fitting_alone_lacks():
    task = Task(features=features, states=1, inputs=1, exogenous=USUAL)
    with pytest.raises(InputError, match="has no cost, horizon or controller"):
        LC3(None, task)
