"""Tells an agent's author whether it keeps the contract."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Agent
from agents.registry import make_agent
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.control.base import Controller
from gym_taskexp.systems import DEFAULT, ENV_IDS


class _Recorder:
    """An env with nothing but `reset` and `step`, which keeps what it was sent."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self.resets = 0
        self.ends = 0
        self.actions: list[Array] = []

    def reset(self, **keywords: Any) -> Any:
        self.resets += 1
        return self._env.reset(**keywords)

    def step(self, action: Array) -> Any:
        self.actions.append(np.array(action))
        result = self._env.step(action)
        self.ends += result[2] or result[3]
        return result


def check_agent(
    agent: type[Agent] | str, env: Any = None, *, episodes: int = 6, **options: Any
) -> None:
    """Test that an agent keeps the contract: exact episodes, seeding, carrying on, and saving.

    Args:
        agent: The agent's class, or a name as for `make_agent`.
        env: What to explore. By default, the drone.
        episodes: How many to play. Give enough to get past any warm-up.
        **options: Passed on to the agent.

    Raises:
        AssertionError: It names each broken rule and its usual cause.

    Example:
        >>> from agents import GaussianAgent, check_agent
        >>> check_agent(GaussianAgent, episodes=2)
    """
    env = gym.make(ENV_IDS[DEFAULT]) if env is None else env
    task = env.unwrapped.task
    total = whole_number("episodes", episodes, 2)
    halves = total // 2, total - total // 2
    build: Callable[..., Agent] = (
        functools.partial(make_agent, agent) if isinstance(agent, str) else agent
    )

    def explore(
        seed: int, lengths: Sequence[int], between: Callable[[Agent], Agent] = _unchanged
    ) -> tuple[Agent, _Recorder]:
        learner = build(task, seed=seed, **options)
        recorder = _Recorder(env)
        for length in lengths:
            learner.explore(recorder, length)
            learner = between(learner)
        return learner, recorder

    learner, first = explore(0, [total])

    def repeats(lengths: Sequence[int], between: Callable[[Agent], Agent]) -> bool:
        _, recorder = explore(0, lengths, between)
        return np.array_equal(recorder.actions, first.actions)

    broken = []
    if not first.resets == first.ends == learner.episodes == total:
        broken.append(
            f"exact episodes: asked for {total}, it began {first.resets}, "
            f"ended {first.ends} and counted {learner.episodes}"
        )
    if np.shape(learner.fit()) != task.shape:
        broken.append(f"fit: it returned shape {np.shape(learner.fit())}, not {task.shape}")
    if not isinstance(learner.propose(), Controller):
        broken.append("propose: a run can only save a controller of the task's own class")
    if not repeats([total], _unchanged):
        broken.append("seeding: one seed gave two results; draw only from the `rng` of `policy`")
    elif not repeats(halves, _after_proposing):
        broken.append("carrying on: two calls of explore, with a propose between, differ from one")
    elif not repeats(halves, _reloaded):
        broken.append("saving: a loaded agent went on differently; keep its state in `self.memory`")
    other, _ = explore(1, [total])
    if np.array_equal(other.fit(), learner.fit()):
        broken.append("seeding: two seeds gave one result; pass `seed` on to Agent.__init__")
    if broken:
        raise AssertionError(
            f"{type(learner).__name__} breaks the contract:\n- " + "\n- ".join(broken)
        )


def _unchanged(learner: Agent) -> Agent:
    return learner


def _after_proposing(learner: Agent) -> Agent:
    learner.propose()
    return learner


def _reloaded(learner: Agent) -> Agent:
    objects = {
        name: value for name, value in learner._options.items() if hasattr(value, "__dict__")
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "agent.npz")
        learner.save(path)
        return type(learner).load(path, learner.task, **objects)
