"""A saved agent belongs to its model."""

import dataclasses

import numpy as np
import pytest
from conftest import cart_env, cart_task, explored

from agents import load_agent, make_agent
from gym_taskexp import LQR, InputError, Prior


@pytest.fixture(scope="module")
def agent():
    return explored("gaussian", cart_env(), 3)


@pytest.fixture(params=["with probes", "as first released"])
def saved(request, agent, tmp_path):
    path = tmp_path / "agent.npz"
    agent.save(path)
    if request.param == "as first released":
        arrays = np.load(path)
        np.savez(path, **{key: arrays[key] for key in ("header", "states", "inputs", "factor")})
    return path


REARRANGED = cart_task(features=lambda x, u: ((x[0] + 3) - 3, x[1] / 7 * 7, u[0], 1.0))
SWAPPED = cart_task(features=lambda x, u: (x[1], x[0], u[0], 1.0))
SATURATED = cart_task(
    features=lambda x, u: (x[0], x[1], min(u[0], 2.0), 1.0), controller=LQR(about=([0, 0], [0]))
)


def test_the_same_model_loads_however_it_is_written(saved, agent):
    np.testing.assert_array_equal(load_agent(saved, REARRANGED).fit(), agent.fit())


def test_another_model_is_refused(saved, agent):
    assert 0 < np.mean([run.inputs > 2 for run in agent.runs]) < 0.2
    for task in (SWAPPED, SATURATED):
        with pytest.raises(InputError, match="other features"):
            load_agent(saved, task)
    with pytest.raises(InputError, match="prior data"):
        load_agent(saved, dataclasses.replace(agent.task, prior=Prior(data=agent.runs)))


def test_an_agent_with_no_data_knows_its_model_too(tmp_path):
    make_agent("gaussian", cart_task()).save(tmp_path / "new.npz")
    with pytest.raises(InputError, match="other features"):
        load_agent(tmp_path / "new.npz", SWAPPED)


def test_save_replaces_only_a_saved_agent(saved, agent, tmp_path):
    agent.save(saved)
    np.savez(tmp_path / "log.npz", states=np.ones(3), header=np.ones(3))
    with pytest.raises(InputError, match="no saved agent"):
        agent.save(tmp_path / "log.npz")
    assert list(np.load(tmp_path / "log.npz")) == ["states", "header"]
