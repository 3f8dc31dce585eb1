"""An episode in progress, and how one step of an env is read."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, InputError, finite_array, float_array
from gym_taskexp.envs.env import has_step_many
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# The input for the outputs, the step, and the energy left. One policy serves one episode. A missing
# reading reaches it as NaN, unless the state is measured exactly: then as the last one that came.
Policy = Callable[[Array, int, float], ArrayLike]
_ROUNDING = 1e-9


class ObservingPolicy(ABC):
    """A policy that is first told each step's readings as they came, and the inputs applied."""

    @abstractmethod
    def see(self, readings: Array, played: Sequence[Array]) -> None: ...

    @abstractmethod
    def __call__(self, outputs: Array, step: int, energy: float) -> ArrayLike: ...


class PlannedPolicy(ABC):
    """A policy that works from a plan, and so knows inputs before it is asked for them."""

    @abstractmethod
    def __call__(self, outputs: Array, step: int, energy: float) -> ArrayLike: ...

    def stretch(self, outputs: Array, step: int, energy: float) -> Array:
        """In place of a call: its input, and those that follow whatever the readings (n × du)."""
        return np.asarray(self(outputs, step, energy))[None]

    def prepare(self, outputs: Array, energy: float) -> None:  # noqa: B027 (optional hook)
        """Do the first step's slow work now, for a first reading that will be near `outputs`."""


class Episode:
    """Plays one policy within the task's limits, and records what happens."""

    def __init__(self, task: Task, policy: Policy, state: Array) -> None:
        self.task = task
        self._policy = policy
        self._watcher = policy if isinstance(policy, ObservingPolicy) else None
        self.states = [state]
        self.energy = task.budget
        self.inputs: list[Array] = []
        self.asked: Array | None = None
        self._invalid_steps: list[int] = []
        self._energy_after_asked = task.budget

    @property
    def is_over(self) -> bool:
        return len(self.inputs) == self.task.horizon

    def ask(self) -> Array:
        if self.asked is None:
            if self._watcher is not None:
                self._watcher.see(self.states[-1], self.inputs)
            action = self._policy(self.shown(), len(self.inputs), self.energy)
            self.asked = finite_array("the policy's input", action, (self.task.input_dim,))
            steps_after = self.task.horizon - len(self.inputs) - 1
            self._energy_after_asked = admit_after(
                self.asked, self._last_input(), self.task.limit_table, self.energy, steps_after
            )
        return self.asked.copy()

    def tell(self, state: Array, applied: Array | None, valid: bool) -> None:
        if self.asked is None:
            raise RuntimeError("tell() was called before ask(): call ask(state) first")
        if applied is None or applied.tobytes() == self.asked.tobytes():
            applied = self.asked
            self.energy = self._energy_after_asked
        else:
            self.energy = max(self.energy - self.task.limits.energy(applied), 0.0)
        if not valid:
            self._invalid_steps.append(len(self.inputs))
        self.states.append(state)
        self.inputs.append(applied)
        self.asked = None

    def play_stretch(self, step_many: Callable[[Array], tuple[Array, Array]]) -> None:
        """As `ask` and `tell` for each step of a stretch, on an env with the task's own limits."""
        assert isinstance(self._policy, PlannedPolicy)
        task = self.task
        wanted = self._policy.stretch(self.shown(), len(self.inputs), self.energy)
        actions = finite_array("the policy's input", wanted, (len(wanted), task.input_dim))
        # Where the energy runs out, the env's rounding may change an input, and so those after it.
        least_energy = _ROUNDING * task.budget if task.power else 0.0
        steps_after = task.horizon - len(self.inputs) - 1
        last = self._last_input()
        energy = self.energy
        count = 0
        for action in actions:
            self.energy = energy
            energy = admit_after(action, last, task.limit_table, energy, steps_after - count)
            last = action
            count += 1
            if energy < least_energy:
                break

        states, applied = step_many(actions[:count])
        if not math.isfinite(states.sum()):
            for state in states:
                finite_array("the env's state", state, (task.output_dim,))
        self.states.extend(states[:-1])
        self.inputs.extend(applied[:-1])
        self.asked = last
        self._energy_after_asked = energy
        self.tell(states[-1], applied[-1], True)

    def _last_input(self) -> Array:
        return self.inputs[-1] if self.inputs else self.task.limits.rest

    def shown(self) -> Array:
        """The latest readings, as the policy gets them."""
        shown = self.states[-1].copy()
        dynamics = self.task.dynamics
        if math.isnan(sum(shown.tolist())) and dynamics.is_state_measured:
            for earlier in (*reversed(self.states), dynamics.start_moments[0]):
                shown = np.where(np.isnan(shown), earlier, shown)
                if not np.isnan(shown).any():
                    break
        return shown

    def runs(self, source: str) -> list[Trajectory]:
        """The unbroken stretches of valid transitions."""
        states = np.array(self.states)
        inputs = np.array(self.inputs)
        firsts = [0, *(step + 1 for step in self._invalid_steps)]
        lasts = [*self._invalid_steps, len(inputs)]
        return [
            Trajectory(
                states[first : last + 1], inputs[first:last], source=source, first_step=first
            )
            for first, last in zip(firsts, lasts, strict=True)
            if last > first
        ]


def rehearse(task: Task, policy: Policy, outputs: Array) -> None:
    """Load what an episode runs on, and let `policy` plan for a first reading near `outputs`."""
    episode = Episode(task, lambda *_: task.limits.rest, outputs)
    point = task.dynamics.layout.function_arguments(task.dynamics.start_moments[0], episode.ask())
    task.batch_cost(point[:, None])  # by the kernel with which the last `tell` takes features
    if isinstance(policy, PlannedPolicy):
        policy.prepare(episode.shown(), task.budget)


def readings(task: Task, value: ArrayLike) -> Array:
    """The outputs that a rig reports. One that is missing is NaN or None."""
    try:
        return finite_array("state", value, (task.output_dim,))
    except InputError:
        array = float_array("state", value)
        missing = np.isnan(array)
        present = finite_array("state", np.where(missing, 0.0, array), (task.output_dim,))
        return np.where(missing, np.nan, present)


def play(env: Any, task: Task, policy: Policy, seed: int) -> Episode:
    """One episode of `policy` on `env`, which it only resets and steps."""
    if hasattr(env, "num_envs"):
        raise InputError("env is a vector env: give a single one, from gym.make")
    episode = Episode(task, policy, _state_in(task, *env.reset(seed=seed)))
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
        episode.tell(_state_in(task, observation, info), applied, info.get("valid", True))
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


def _state_in(task: Task, observation: Any, info: dict[str, Any]) -> Array:
    """The state from `info`, which observation wrappers leave alone."""
    if "state" in info:
        return finite_array("the env's state", info["state"], (task.output_dim,))
    return finite_array("the observation", observation, (task.output_dim + 2,))[:-2]


def _check_features(episode: Episode, reported: list[Any]) -> None:
    """Refuse data in which a step of the env was not one step of the task."""
    task = episode.task
    if not task.dynamics.reports_features or any(features is None for features in reported):
        return
    inputs = task.dynamics.delays.acting(
        np.array(episode.inputs), task.belief.mean, task.limits.rest
    )
    points = task.dynamics.layout.function_arguments(np.array(episode.states[:-1]).T, inputs.T)
    ours = task.batch_features(points).T
    theirs = np.array(reported)
    tolerance = 1e-4 * (1 + np.abs(ours).max())
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > tolerance:
        raise InputError(
            "the env's features are not the task's at the states it reported: build the agent "
            "from env.unwrapped.task, and remove wrappers that skip steps or alter the state"
        )
