"""An episode on an env, and how each of its steps is read."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from agents.running.episode import Episode, PlannedPolicy, Policy
from gym_taskexp.checks import Array, InputError, finite_array
from gym_taskexp.envs.base import observation_size, parts_of
from gym_taskexp.envs.env import has_step_many
from gym_taskexp.task import Task


def play(env: Any, task: Task, policy: Policy, seed: int) -> Episode:
    """One episode of `policy` on `env`, which it only resets and steps."""
    if hasattr(env, "num_envs"):
        raise InputError("env is a vector env: give a single one, from gym.make")
    info = _completed(task, *env.reset(seed=seed))
    episode = Episode(task, policy, _state_in(task, info))
    _hear_signals(episode, info)
    has_same_limits = has_step_many(env) and env.unwrapped.task is task
    if has_same_limits and isinstance(policy, PlannedPolicy) and not task.is_guarded:
        step_many = env.get_wrapper_attr("step_many")
        while not episode.is_over:
            episode.play_stretch(step_many)
    else:
        _play_step_by_step(env, episode)
    return episode


def _play_step_by_step(env: Any, episode: Episode) -> None:
    task = episode.task
    reported = []
    sent = []
    ended = False
    while not (ended or episode.is_over):
        action = episode.ask()
        observation, _, terminated, truncated, info = env.step(action)
        if "applied_action" not in info:
            raise InputError(
                'the env gives no info["applied_action"]: wrap it in gym_taskexp.GymAdapter'
            )
        applied = finite_array("the applied action", info["applied_action"], (task.input_dim,))
        sent.append(action)
        info = _completed(task, observation, info)
        episode.tell(_state_in(task, info), applied, info.get("valid", True))
        _hear_signals(episode, info)
        reported.append(info.get("features"))
        ended = terminated or truncated
        if info.get("step", len(sent)) != len(sent):
            raise InputError(
                f"the env is at step {info['step']} after {len(sent)}: "
                "remove wrappers that skip steps"
            )
    _check_features(episode, reported)
    # The last of the energy is a small difference, whose root shows the budget's rounding.
    slack = 1e-5 + (0.0 if task.power is None else 1e-6 * math.sqrt(task.budget))
    if not np.allclose(episode.inputs, sent, rtol=1e-5, atol=slack):
        warnings.warn(
            "the env applied other inputs than the agent chose, as RescaleAction or a smaller "
            "budget would: the estimate stays right, but the experiments are not the planned "
            "ones, so remove the wrapper or build the agent from this env's task",
            stacklevel=4,
        )


def _completed(task: Task, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
    """`info` with the state and the signals. Its own come first, as wrappers leave them alone."""
    if "state" in info:
        return info
    values = finite_array("the observation", observation, (observation_size(task),))
    return parts_of(task, values) | info


def _state_in(task: Task, info: dict[str, Any]) -> Array:
    return finite_array("the env's state", info["state"], (task.output_dim,))


def _hear_signals(episode: Episode, info: dict[str, Any]) -> None:
    """A signal that is not as forecast is news. The others keep their course."""
    task = episode.task
    if not task.exogenous_names:
        return
    reported = info.get("exogenous", {})
    for name in task.dynamics.signals_read:
        if name not in reported:
            raise InputError(
                f'the env gives no info["exogenous"][{name!r}], which the model reads: '
                "build the agent from env.unwrapped.task, or wrap the env in GymAdapter"
            )
    forecast = zip(task.exogenous_names, episode.course.at(len(episode.inputs)), strict=True)
    news = {name: reported[name] for name, value in forecast if reported.get(name, value) != value}
    episode.hear(news or None)


def _check_features(episode: Episode, reported: list[Any]) -> None:
    """Refuse data in which a step of the env was not one step of the task."""
    task = episode.task
    if not task.dynamics.reports_features or any(features is None for features in reported):
        return
    inputs = task.dynamics.delays.acting(
        np.array(episode.inputs), task.belief.mean, task.limits.rest
    )
    states = np.array(episode.states[:-1])
    signals = episode.course.window(0, len(inputs))
    points = task.dynamics.layout.function_arguments(states.T, inputs.T, signals)
    ours = task.batch_features(points).T
    theirs = np.array(reported)
    tolerance = 1e-4 * (1 + np.abs(ours).max())
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > tolerance:
        raise InputError(
            "the env's features are not the task's at the states it reported: build the agent "
            "from env.unwrapped.task, and remove wrappers that skip steps or alter the state"
        )
