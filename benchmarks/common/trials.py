"""Trials: an agent explores a system with one seed, and is scored."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config

from agents import Agent, make_agent
from agents.lookup.environments import make_env
from agents.lookup.references import load_module
from common.timing import Stopwatch, cpu_seconds
from gym_taskexp import TaskEnv, Trajectory
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "examples"
FIRST_SEED = 50_000  # no default was tuned on the seeds from here on
WORKERS = 2

Options = dict[str, Any]


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def over_seeds(function: Callable[..., Any], count: int, *arguments: Any, **options: Any) -> Array:
    """One row of `function(seed, ...)` for each of `count` seeds, from single-threaded workers."""
    calls = (delayed(function)(seed, *arguments, **options) for seed in seeds(count))
    with parallel_config("loky", inner_max_num_threads=1):
        return np.array(Parallel(WORKERS)(calls))


@functools.cache
def built_in_env(name: str) -> TaskEnv:
    """A built-in system's env. It is shared, so that its true optimum is found once."""
    return make_env(name, {}).unwrapped


def load_example(name: str) -> ModuleType:
    return load_module(str(EXAMPLES / name))


def explored(env: Any, agent_name: str, seed: int, episodes: int, **options: Any) -> Agent:
    """A new agent that has played `episodes` episodes on `env`."""
    agent = make_agent(agent_name, env.unwrapped.task, seed, **options)
    agent.explore(env, episodes)
    return agent


def predicted_excess(env: TaskEnv, runs: Sequence[Trajectory]) -> float:
    """The excess cost that `runs` predict at the true parameters and Hessian."""
    covariates = covariates_of(env.task, env.scorer.model, runs)
    return env.scorer.predicted_excess(covariates)


def excess_costs(
    seed: int,
    env_name: str,
    agent_name: str,
    episodes: int,
    env_options: Options | None = None,
    **agent_options: Any,
) -> tuple[float, float]:
    """The predicted and the realised excess cost of one trial, on a model with features."""
    env = make_env(env_name, env_options or {})
    agent = explored(env, agent_name, seed, episodes, **agent_options)
    predicted = env.unwrapped.scorer.predicted_excess(agent.posterior.covariates)
    realised = env.unwrapped.excess_cost(agent.propose())
    return predicted, realised


class TimedEpisode(NamedTuple):
    """For each step, the CPU milliseconds of `ask` and `tell`, and the true state after it."""

    ask_ms: Array
    tell_ms: Array
    true_states: Array


def timed_episode(agent: Agent, env: Any, seed: int) -> TimedEpisode:
    """Play one episode by `ask` and `tell`, as a rig's own loop would."""
    ask_ms = []
    tell_ms = []
    true_states = []
    _, info = env.reset(seed=seed)
    for _ in range(agent.task.horizon):
        with Stopwatch() as asking:
            action = agent.ask(info["state"])
        *_, info = env.step(action)
        ask_ms.append(1e3 * asking.seconds)
        tell_ms.append(1e3 * cpu_seconds(agent.tell, info["state"]))
        true_states.append(env.unwrapped.true_state)
    return TimedEpisode(np.array(ask_ms), np.array(tell_ms), np.array(true_states))
