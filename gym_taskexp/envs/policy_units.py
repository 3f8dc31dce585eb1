"""Between a task's units and those of a policy that was trained behind wrappers.

The wrappers are read from the env that the policy was trained on. Without that env, only its spaces
can tell of them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Box

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import freeze
from gym_taskexp.envs.base import action_space, observation_size, observation_space
from gym_taskexp.task import Task

Conversion = Callable[[Array], Array]  # of a batch, one row each

_RECIPE = "train behind RescaleAction(env, -1, 1) and VecNormalize alone"


class Conversions(NamedTuple):
    """To be applied in order: from the env's observations, and from the policy's actions."""

    observations: list[Conversion]
    actions: list[Conversion]


@dataclass(frozen=True, eq=False)
class _Affine:
    scale: Array
    offset: Array

    def __call__(self, rows: Array) -> Array:
        return rows * self.scale + self.offset


@dataclass(frozen=True, eq=False)
class _RowByRow:
    function: Callable[[Array], Any]

    def __call__(self, rows: Array) -> Array:
        return np.array([self.function(row) for row in rows])


def conversions_for(model: Any, task: Task, normalizer: Any, env: Any) -> Conversions:
    if env is not None and not isinstance(env, gym.Env):
        raise InputError(f"env is {brief(env)}: give one Gymnasium env, with its wrappers")
    if normalizer is None and hasattr(model, "get_vec_normalize_env"):
        normalizer = model.get_vec_normalize_env()
    if normalizer is not None and not hasattr(normalizer, "normalize_obs"):
        raise InputError(f"normalizer is {brief(normalizer)}: give a VecNormalize")
    env = _training_env(model) if env is None else env
    if env is None:
        conversions = _from_spaces(model, task, is_normalised=normalizer is not None)
    else:
        conversions = _from_wrappers(env, model, task)
    if normalizer is not None:
        conversions.observations.append(normalizer.normalize_obs)
    return conversions


def _training_env(model: Any) -> gym.Env[Any, Any] | None:
    """The model's first env, unless it has none or that runs in another process."""
    vector = model.get_env() if hasattr(model, "get_env") else None
    envs = getattr(getattr(vector, "unwrapped", None), "envs", None)
    return envs[0] if envs else None


def _from_wrappers(env: Any, model: Any, task: Task) -> Conversions:
    for kind in ("observation_space", "action_space"):
        if getattr(model, kind, getattr(env, kind)) != getattr(env, kind):
            raise InputError(
                f"the model's {kind} is {brief(getattr(model, kind))}, and its env's "
                f"{brief(getattr(env, kind))}: give the env that it was trained on, or {_RECIPE}"
            )
    conversions = Conversions([], [])
    while isinstance(env, gym.Wrapper):
        if isinstance(env, wrappers.RescaleAction):
            conversions.actions.append(_between(env.action_space, env.env.action_space))
        elif isinstance(env, wrappers.TransformAction):
            conversions.actions.append(_RowByRow(freeze(env.func)))
        elif isinstance(env, wrappers.NormalizeObservation):
            scale = 1 / np.sqrt(env.obs_rms.var + env.epsilon)
            conversions.observations.insert(0, _Affine(scale, -scale * env.obs_rms.mean))
        elif isinstance(env, wrappers.TransformObservation):
            conversions.observations.insert(0, _RowByRow(freeze(env.func)))
        elif _changes_signals(env):
            raise InputError(
                f"the model was trained behind {type(env).__name__}, which a controller cannot "
                f"repeat: use TransformAction or TransformObservation for it, or {_RECIPE}"
            )
        env = env.env
    _check_sizes(env.observation_space, env.action_space, task)
    return conversions


def _changes_signals(wrapper: Any) -> bool:
    inner = wrapper.env
    return (
        isinstance(wrapper, gym.ActionWrapper | gym.ObservationWrapper)
        or wrapper.action_space != inner.action_space
        or wrapper.observation_space != inner.observation_space
    )


def _from_spaces(model: Any, task: Task, is_normalised: bool) -> Conversions:
    env_observations = observation_space(task)
    env_actions = action_space(task)
    observations = getattr(model, "observation_space", env_observations)
    actions = getattr(model, "action_space", env_actions)
    _check_sizes(observations, actions, task)
    if not _has_same_bounds(observations, env_observations) or not (
        is_normalised or _saw_raw_observations(model, task)
    ):
        raise InputError(
            "the model was trained on other observations than this task's env gives: pass its "
            "VecNormalize as normalizer=, or the env with its wrappers as env="
        )
    if _has_same_bounds(actions, env_actions):
        return Conversions([], [])
    if (actions.low == -1).all() and (actions.high == 1).all():
        return Conversions([], [_between(actions, env_actions)])
    warnings.warn(
        f"the model's actions are {actions}, and this task's {env_actions}: they are taken as "
        "they are, so if a wrapper rescaled them, pass the env with its wrappers as env=",
        stacklevel=4,
    )
    return Conversions([], [])


def _saw_raw_observations(model: Any, task: Task) -> bool:
    """`VecNormalize` leaves the spaces as they are, but a saved model keeps its last observation.

    In the env's own, the share of steps left is a whole number of steps.
    """
    last = getattr(model, "_last_obs", None)
    if last is None:
        return True
    steps_left = np.asarray(last)[..., -2] * task.horizon
    return np.allclose(steps_left, np.rint(steps_left).clip(0, task.horizon), rtol=0, atol=1e-6)


def _check_sizes(observations: Any, actions: Any, task: Task) -> None:
    found = observations.shape, actions.shape
    wanted = (observation_size(task),), (task.input_dim,)
    if found != wanted or not isinstance(observations, Box) or not isinstance(actions, Box):
        raise InputError(
            f"the model has observations and actions of shapes {found}, and this task {wanted}: "
            "give the task that it was trained on, and the env with its wrappers as env="
        )


def _has_same_bounds(first: Box, second: Box) -> bool:
    return np.allclose([first.low, first.high], [second.low, second.high], rtol=1e-6, atol=0)


def _between(source: Any, target: Any) -> _Affine:
    """The map that takes one box onto another."""
    scale = (target.high.astype(float) - target.low) / (source.high.astype(float) - source.low)
    return _Affine(scale, target.low - scale * source.low)
