import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from agents import make_agent
from agents.cli.main import main
from gym_taskexp import LQR, Task, TaskEnv
from gym_taskexp.systems import ENV_IDS, IN_PAPER

ROOT = Path(__file__).parents[1]
SYSTEMS = list(IN_PAPER)

os.environ.update(SDL_VIDEODRIVER="dummy", OMP_NUM_THREADS="1")
threadpool_limits(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def make(name, **options):
    return gym.make(ENV_IDS[name], **options)


def explored(name, env, episodes, seed=0, **options):
    agent = make_agent(name, env.unwrapped.task, seed, **options)
    agent.explore(env, episodes)
    return agent


def rng(seed=0):
    return np.random.default_rng(seed)


def cart_features(x, u):
    return x[0], x[1], u[0], 1.0


def cart_cost(x, u):
    return (x[0] - 1.0) ** 2 + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2


CART_MATRIX = np.array([[1.0, 0.2, 0.0, 0.0], [-0.1, 0.9, 0.3, 0.1]])


def cart_task(**changes):
    """A small linear system, for tests of what users may put in a task."""
    settings = {
        "features": cart_features,
        "cost": cart_cost,
        "states": ["position", "speed"],
        "inputs": ["force"],
        "horizon": 12,
        "power": 2.0,
        "noise_var": 0.01,
        "controller": LQR(),
    }
    return Task(**settings | changes)


def cart_env(simulated_noise=None, **changes):
    return TaskEnv(cart_task(**changes), CART_MATRIX, noise_var=simulated_noise)


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """On a slow machine, lines of progress would turn up among the errors that tests compare."""
    monkeypatch.setattr("agents.running.progress_display._LOG_SECONDS", 600.0)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `taskexp` in an empty folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
