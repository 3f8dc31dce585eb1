"""An agent warns of faults in the logs that it observes, and takes them as they are."""

import warnings

import numpy as np
import pytest
from conftest import cart_env
from small_rig import logged, simulate, task

from agents import GaussianAgent, fit_logs, make_agent
from agents.diagnostics import DiagnosticWarning
from gym_taskexp import InputError


def observed(agent, runs, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent.observe(runs, **options)
    assert all(each.category is DiagnosticWarning for each in caught)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", ["features", "model"])
def test_it_warns_as_a_fit_does_and_keeps_its_estimate(kind):
    y, u = simulate()
    y[123] += 1
    checked, unchecked = (make_agent("gaussian", task(kind), 0) for _ in range(2))
    (line,) = observed(checked, logged(y, u))
    assert [line] == fit_logs(task(kind), logged(y, u), validate=False).warnings
    assert observed(unchecked, logged(y, u), check=False) == []
    # Later logs are judged with the earlier data, and an earlier fault is not named again.
    steady = logged(*simulate(1, rows=60, law=lambda *_: 1.0), "steady.csv")
    assert observed(checked, steady) == observed(unchecked, steady, check=False) == []
    assert np.array_equal(checked.posterior.rough.covariates, unchecked.posterior.rough.covariates)
    assert np.array_equal(checked.fit(), unchecked.fit())


def test_it_names_pure_feedback_without_idealising_the_input():
    run = logged(*simulate(law=lambda y, _: -0.8 * y))
    agent = make_agent("gaussian", task(), 0, estimator="adaptive")
    (line,) = observed(agent, run)
    assert "pure feedback" in line
    assert "the fit takes" not in line
    assert agent.runs == [run]


def test_its_own_episodes_are_not_checked_and_still_reach_a_subclass(monkeypatch):
    class Counting(GaussianAgent):
        def observe(self, runs):
            calls.append(len(runs))
            super().observe(runs)

    calls = []
    monkeypatch.setattr("agents.diagnostics.find_faults", lambda *_: ["checked"])
    env = cart_env()
    agent = Counting(env.task, seed=0)
    with warnings.catch_warnings(action="error"):
        agent.explore(env, 2)
    assert calls == [1, 1]
    assert observed(agent, agent.runs[:1]) == ["checked"]


@pytest.mark.parametrize("runs", ["log.csv", 3, None, np.ones((4, 2)), [np.ones((4, 2))]])
def test_what_is_no_trajectory_is_refused(runs):
    with pytest.raises(InputError, match="is no Trajectory"):
        make_agent("gaussian", task()).observe(runs)
