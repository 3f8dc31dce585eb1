"""Tells an agent's author whether it keeps the contract."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable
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
        self._env, self.resets, self.ends = env, 0, 0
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
    """Raise AssertionError, naming each broken rule and its usual cause, unless all are kept.

    `agent` is a class, or a name as for `make_agent`, and gets `options`. `env` defaults to the
    drone. Give enough `episodes` to get past any warm-up.
    """
    env = gym.make(ENV_IDS[DEFAULT]) if env is None else env
    task, total = env.unwrapped.task, whole_number("episodes", episodes, 2)
    build: Callable[..., Agent] = (
        functools.partial(make_agent, agent) if isinstance(agent, str) else agent
    )

    def run(seed: int, *lengths: int, between: Callable[[Agent], Agent] = lambda a: a) -> Any:
        recorder, learner = _Recorder(env), build(task, seed=seed, **options)
        for length in lengths:
            learner.explore(recorder, length)
            learner = between(learner)
        return recorder, learner

    def reload(learner: Agent) -> Agent:
        with tempfile.TemporaryDirectory() as folder:
            learner.save(Path(folder, "agent.npz"))
            objects = {k: v for k, v in learner._options.items() if hasattr(v, "__dict__")}
            return type(learner).load(Path(folder, "agent.npz"), task, **objects)

    def propose(learner: Agent) -> Agent:
        learner.propose()
        return learner

    first, learner = run(0, total)

    def repeats(*args: Any, **keywords: Any) -> bool:
        return np.array_equal(run(*args, **keywords)[0].actions, first.actions)

    halves, broken = (total // 2, total - total // 2), []
    if not first.resets == first.ends == learner.episodes == total:
        broken.append(
            f"exact episodes: asked for {total}, it began {first.resets}, "
            f"ended {first.ends} and counted {learner.episodes}"
        )
    if np.shape(learner.fit()) != task.shape:
        broken.append(f"fit: it returned shape {np.shape(learner.fit())}, not {task.shape}")
    if not isinstance(learner.propose(), Controller):
        broken.append("propose: a run can only save a controller of the task's own class")
    if not repeats(0, total):
        broken.append("seeding: one seed gave two results; draw only from the `rng` of `policy`")
    elif not repeats(0, *halves, between=propose):
        broken.append("carrying on: two calls of explore, with a propose between, differ from one")
    elif not repeats(0, *halves, between=reload):
        broken.append("saving: a loaded agent went on differently; keep its state in `self.memory`")
    if np.array_equal(run(1, total)[1].fit(), learner.fit()):
        broken.append("seeding: two seeds gave one result; pass `seed` on to Agent.__init__")
    if broken:
        raise AssertionError(
            f"{type(learner).__name__} breaks the contract:\n- " + "\n- ".join(broken)
        )
