"""Fits, experiments and agents copy exactly, and refuse arrays of the wrong shape."""

import copy
import pickle

import numpy as np
import pytest
from small_rig import logged, simulate, task

from agents import Agent, design_experiment, fit_logs, make_agent
from gym_taskexp import InputError, Trajectory

both_kinds = pytest.mark.parametrize("kind", ["features", "model"])


def copies(value):
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value)


@both_kinds
def test_fits_and_experiments_copy_exactly(kind):
    run = logged(*simulate(rows=100))
    fit = fit_logs(task(kind), run)
    for twin in copies(fit):
        assert str(twin) == str(fit)
        assert np.array_equal(twin.covariance, fit.covariance)
        assert np.array_equal(twin.controller([0.3], 0), fit.controller([0.3], 0))
        assert np.array_equal(twin.posterior.updated(run).mean, fit.posterior.updated(run).mean)
    experiment = design_experiment(task(kind), run)
    for twin in copies(experiment):
        assert str(twin) == str(experiment)
        assert np.array_equal(twin.band, experiment.band)


class Closure(Agent):
    """Its policy holds a generator, and writes to the agent."""

    def policy(self, rng):
        def act(state, step, energy):
            self.memory["calls"] = self.memory.get("calls", 0) + 1
            return 0.5 * rng.normal(size=1)

        return act


def carry_on(agent, steps, y=0.0):
    inputs = []
    for _ in range(steps):
        inputs.append(agent.ask([y])[0])
        y = 0.9 * y + 0.5 * inputs[-1]
        agent.tell([y])
    return y, inputs


@pytest.mark.parametrize("name", ["closure", "gaussian"])
@pytest.mark.parametrize("steps", [0, 7])
def test_an_agent_copies_exactly_when_prepared_and_in_mid_episode(name, steps):
    agent = Closure(task(), seed=0) if name == "closure" else make_agent(name, task(), 0)
    agent.observe(logged(*simulate()))
    agent.prepare()
    y, _ = carry_on(agent, steps)
    twins = copies(agent)
    expected = carry_on(agent, 45, y)
    for twin in twins:
        assert carry_on(twin, 45, y) == expected
        assert twin.memory.get("calls") == agent.memory.get("calls")
        assert np.array_equal(twin.fit(), agent.fit())


@both_kinds
def test_arrays_of_the_wrong_shape_are_refused_and_nothing_is_lost(kind):
    own = task(kind)
    agent = make_agent("gaussian", own, 0)
    for states, inputs in ((2, 1), (1, 2), (0, 1), (1, 0)):
        run = Trajectory(np.ones((9, states)), np.ones((8, inputs)))
        for call in (
            agent.observe,
            lambda run: fit_logs(own, run),
            lambda run: fit_logs(own, logged(*simulate()), validate=run),
            lambda run: design_experiment(own, run),
        ):
            with pytest.raises(InputError, match="give the task's 1 and 1"):
                call(run)
    wrong = ([], [1.0, 2.0], [[1.0]], [np.nan, np.nan])
    for value in wrong:
        for call in (agent.prepare, agent.ask):
            with pytest.raises(InputError, match="shape"):
                call(value)
    first = agent.ask([0.0])
    for value in wrong:
        for arguments in ((value,), ([0.0], value)):
            with pytest.raises(InputError, match="shape"):
                agent.tell(*arguments)
    assert np.array_equal(agent.ask([0.0]), first)
    assert agent.runs == []


def test_a_target_costs_no_second_hessian_and_leaves_the_run_as_it_is(monkeypatch):
    run = logged(*simulate())
    plain = design_experiment(task(), run)
    controller_class = type(task().controller)
    original = controller_class.design_blocks
    calls = []

    def counting(*arguments):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(controller_class, "design_blocks", counting)
    aimed = design_experiment(task(), run, target=1.0)
    assert len(calls) == 1
    assert aimed.inputs == pytest.approx(plain.inputs)
