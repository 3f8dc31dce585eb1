"""From what `--env` names to an environment or a task."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from typing import Any

import gymnasium as gym

from agents.lookup.references import import_beside, load_module, resolve
from gym_taskexp import systems
from gym_taskexp.checks import InputError, brief, real_number, unknown, whole_number
from gym_taskexp.envs.base import BaseEnv
from gym_taskexp.sizes import MAX_HORIZON
from gym_taskexp.task import Task

# What the built-in systems take.
ENV_OPTIONS = (
    "power",
    "horizon",
    "noise_var",
    "sensor_var",
    "true_matrix",
    "true_parameters",
    "state_bounds",
    "max_change",
    "risk",
)


def short_name(env: str) -> str:
    """The short name of a built-in system, however it was written; other names as they are."""
    bare = env.removeprefix("gym_taskexp:").lower()
    for name, env_id in systems.ENV_IDS.items():
        if bare in (name, env_id.lower()):
            return name
    return env


def check_env_option(env: str, key: str, value: Any) -> None:
    """What can be told without building the env. A user's env may mean anything by an option."""
    if env not in systems.ENV_IDS:
        return
    if key not in ENV_OPTIONS:
        raise unknown("env option", key, ENV_OPTIONS)
    if key == "horizon" and value is not None:
        whole_number("horizon", value, 1, MAX_HORIZON)
    if key == "power" and value is not None:
        real_number("power", value)


def make_env(name: str, options: dict[str, Any]) -> Any:
    """The env for a built-in name, a Gymnasium id, `module:name` or `file.py:name`."""
    env = _env_or_task(name, options)
    if isinstance(env, Task):
        raise InputError(
            f"{name} is a Task, which has no true system to simulate: "
            "name a TaskEnv(task, true_matrix) or TaskEnv(task, true_parameters) instead"
        )
    return env


def make_task(name: str) -> Task:
    """The task that `name` refers to, or that of the env which it refers to."""
    target = _env_or_task(name, {})
    task: Task = target if isinstance(target, Task) else target.unwrapped.task
    return task


def _env_or_task(name: str, options: dict[str, Any]) -> Any:
    name = short_name(name)
    if name in systems.ENV_IDS:
        for key, value in options.items():
            check_env_option(name, key, value)
        return gym.make(systems.ENV_IDS[name], **options)
    target = _users_object(name, options)
    if not isinstance(getattr(target, "unwrapped", target), BaseEnv | Task):
        raise InputError(f"{name} is {brief(target, 50)}: name a TaskEnv, a GymAdapter or a Task")
    return target


def _users_object(name: str, options: dict[str, Any]) -> Any:
    """What a registered id or a reference gives. A function or a class is called."""
    source, _, env_id = name.rpartition(":")
    if source:
        load_module(source)  # which may register the id
    if env_id in gym.registry:
        return try_call(name, functools.partial(_make_registered, source, env_id), options)
    if not source:
        raise unknown("env", name, [*systems.ENV_IDS, "file.py:name"])
    target = resolve(name)
    if inspect.isfunction(target) or inspect.isclass(target):
        return try_call(name, target, options)
    if options:
        raise InputError(f"{name} takes no env options: make it a function that returns an env")
    return target


def _make_registered(source: str, env_id: str, /, **options: Any) -> Any:
    spec = gym.registry[env_id]
    if not source or not isinstance(spec.entry_point, str):
        return gym.make(env_id, **options)
    # Gymnasium would take any module of the entry point's name, perhaps another rig's.
    module, _, name = spec.entry_point.partition(":")
    creator = getattr(import_beside(source, module), name)
    return gym.make(dataclasses.replace(spec, entry_point=creator), **options)


def try_call(name: str, factory: Any, options: dict[str, Any]) -> Any:
    """Call a user's constructor, and put whatever it raises in one line."""
    try:
        return factory(**options)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} with options {brief(options)} raised {type(error).__name__}: {error}"
        ) from error
