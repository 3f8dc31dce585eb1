"""Bounds, max_change and the budget hold together, and contradictions are refused."""

import dataclasses

import limited_rig
import numpy as np
import pytest
from conftest import explored, make
from hypothesis import given
from hypothesis import strategies as st

from agents import design_experiment
from gym_taskexp import InputError, TaskEnv
from gym_taskexp.budget import admit_after


def assert_within(inputs, low, high, rest, change, budget):
    assert ((low <= inputs) & (inputs <= high)).all()
    assert (np.abs(np.diff(inputs, axis=0, prepend=[rest])) <= change * (1 + 1e-9)).all()
    assert np.sum((inputs - rest) ** 2) <= budget * (1 + 1e-9)


@given(st.integers(0, 2**32), st.sampled_from([0.1, 1, 1e3, 1e200]), st.integers(1, 30))
def test_any_wishes_are_admitted_within_all_three_limits(seed, size, steps):
    rng = np.random.default_rng(seed)
    low = rng.uniform(-3, 1, 3)
    high, change = low + rng.uniform(0.1, 6, 3), rng.choice([0.05, 0.7, np.inf], 3)
    limits = np.array([low, high, np.clip(0, low, high), change])
    budget = energy = rng.choice([0.3, 5.0, np.inf])
    inputs, last = size * (rng.standard_normal((steps, 3)) + 2), limits[2]
    for step, row in enumerate(inputs):
        energy, last = admit_after(row, last, limits, energy, steps - step - 1), row
    assert_within(inputs, *limits, budget)


def test_an_env_keeps_just_the_energy_that_ramping_down_takes():
    task = limited_rig.task(max_change=1.0, power=19 / 20)  # 1 + 4 + 9 + 4 + 1
    env = TaskEnv(task, limited_rig.TRUTH)
    for _ in range(2):
        env.reset(seed=0)
        applied = [env.step([4.0])[4]["applied_action"][0] for _ in range(7)]
        np.testing.assert_allclose(applied, [1, 2, 3, 2, 1, 0, 0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::agents.SafetyWarning")
@pytest.mark.parametrize("state_bounds", [None, (-2, 2)])
def test_agents_and_designs_keep_the_inputs_limits(state_bounds):
    task = limited_rig.task(max_change=0.3, bounds=(-0.5, 4), state_bounds=state_bounds)
    env = TaskEnv(task, limited_rig.TRUTH)
    names = "gaussian", "task_driven", "cost_minimization", "alcoi"
    runs = [run for name in names for run in explored(name, env, 2).runs]
    designs = [design_experiment(task, logs).inputs for logs in ([], runs[:1])]
    for inputs in [*(run.inputs for run in runs), *designs]:
        assert_within(inputs, *task.limit_table, task.budget)
    assert np.abs(designs[1]).max() > 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_bounds": (2, -2)}, "hold y from 2 to -2"),
        ({"state_bounds": (1, 2)}, "it starts at 0"),
        ({"state_bounds": (-0.1, 0.1)}, "its noise of 0.05 a step"),
        ({"state_bounds": (np.nan, 1)}, "from nan"),
        ({"state_bounds": {"z": (0, 1)}}, "unknown state in state_bounds 'z'"),
        ({"state_bounds": 3}, "state_bounds has 3"),
        ({"state_bounds": ([0, 0], 1)}, r"has shape \(2,\)"),
        ({"start": lambda rng: rng.normal(size=1) * 2}, "it starts at"),
        ({"max_change": 0}, "max_change is 0"),
        ({"risk": 1}, "risk is 1"),
        ({"risk": 0}, "risk is 0"),
    ],
)
def test_limits_that_contradict_each_other_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(limited_rig.task(), **changes)


def test_the_tanks_overflow_unless_that_bound_is_lifted():
    env = make("tanks").unwrapped
    np.testing.assert_array_equal(env.task.state_limits.high, [30, 30])
    env.reset(seed=0)
    seen = [(env.step([20.0]), env.true_state.max(), env.is_outside)[1:] for _ in range(12)]
    assert all(is_outside == (level > 30) for level, is_outside in seen)
    assert any(is_outside for _, is_outside in seen)
    assert not make("tanks", state_bounds=None).unwrapped.task.has_state_bounds
