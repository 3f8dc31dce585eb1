"""What the Stable-Baselines3 baselines share. They learn on the task's own cost.

They run in our episode loop, not in `learn()`, so that they play the exact number of episodes,
serve ask-and-tell, and resume exactly.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.logger import Logger

from agents.base import Agent
from agents.running.episode import Episode, Policy
from agents.running.seeding import Stream, generator
from agents.running.torch_state import from_arrays, isolated_randomness, to_arrays
from gym_taskexp.checks import Array, real_number
from gym_taskexp.control.evaluation.monte_carlo import AnyController
from gym_taskexp.envs.base import observation, observation_size
from gym_taskexp.envs.sb3 import SB3Controller
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.task import Task

# An action of ±1 is this many times the root-mean-square input that the budget affords.
ACTION_RANGE = 3.0
_CLIP = 10.0


class Spaces(gym.Env[Any, Any]):
    """Stable-Baselines3 reads the spaces from an env. This one is never stepped."""

    def __init__(self, task: Task) -> None:
        self.observation_space = Box(-_CLIP, _CLIP, (observation_size(task),))
        self.action_space = Box(-1.0, 1.0, (task.input_dim,))


class _Scales(NamedTuple):
    """From the task's units to a network's. The first episode fixes them."""

    centre: Array
    spread: Array
    low: Array
    high: Array

    def observation(self, raw: Array) -> Any:
        scaled = ((raw - self.centre) / self.spread).clip(-_CLIP, _CLIP)
        return np.where(np.isnan(scaled), 0.0, scaled).astype(np.float32)  # a missing reading

    def input(self, action: Array) -> Array:
        return self.low + (self.high - self.low) * (action.clip(-1, 1) + 1) / 2


class _OwnPolicy(NamedTuple):
    """A frozen network behind Stable-Baselines3's `predict`, in the task's units."""

    network: Any
    scales: _Scales

    def predict(self, observations: Array, deterministic: bool) -> tuple[Array, None]:
        actions, _ = self.network.predict(self.scales.observation(observations), deterministic=True)
        return self.scales.input(actions), None


class ModelFreeAgent(Agent):
    """`propose` gives the certainty-equivalent controller, and `own_controller` the network."""

    def __init__(self, task: Task, *, learning_rate: float = 1e-3, **options: Any) -> None:
        super().__init__(task, **options)
        self._learning_rate = real_number("learning_rate", learning_rate)
        self._model: Any = None
        self._steps: list[Array] = []

    @abstractmethod
    def _new_model(self) -> Any: ...

    @abstractmethod
    def _optimisers(self) -> list[torch.optim.Optimizer]: ...

    @abstractmethod
    def _sample(self, scaled: torch.Tensor, noise: Array) -> Array:
        """The policy's action for standard normal `noise`."""

    @abstractmethod
    def _learn(self) -> None:
        """Train on `memory["steps"]`, and drop from it what is not needed again."""

    def own_controller(self) -> AnyController:
        """The mean action of the learned policy, as it stands now."""
        self._restore()
        with isolated_randomness(generator(self.seed, Stream.LEARNING, 0)):
            network = self._new_model().policy
        network.load_state_dict(self._model.policy.state_dict())
        return SB3Controller(_OwnPolicy(network, self._scales()), self.task)

    def policy(self, rng: np.random.Generator) -> Policy:
        self._restore()
        self._steps = []
        return functools.partial(self._act, self._scales(), rng)

    def _act(
        self,
        scales: _Scales,
        rng: np.random.Generator,
        outputs: Array,
        step: int,
        energy: float,
        d: tuple[float, ...] = (),
    ) -> Array:
        raw = observation(self.task, outputs, np.array(d), step, energy)
        noise = rng.standard_normal(self.task.input_dim)
        with torch.no_grad():
            action = self._sample(torch.as_tensor(scales.observation(raw))[None], noise)
        self._steps.append(np.concatenate([raw, action]))
        return scales.input(action)

    def _finish(self, episode: Episode) -> None:
        """Add a row a step to `memory["steps"]`: [observation, action, cost, is last]."""
        super()._finish(episode)
        count = len(episode.inputs)
        states = self._states_in(episode)[:-1]
        signals = episode.course.window(0, count + 1)
        points = self.task.dynamics.layout.function_arguments(
            states.T, np.transpose(episode.inputs), signals[:-1]
        )
        costs = [self.task.batch_cost(points[:, [h]], h).item() for h in range(count)]
        is_last = np.arange(count) == count - 1
        rows = np.column_stack([self._steps[:count], costs, is_last])
        if "steps" not in self.memory:
            self._fix_scales(np.array(episode.states), signals, costs)
            self.memory["steps"] = rows[:0]
        self.memory["steps"] = np.vstack([self.memory["steps"], rows])
        with isolated_randomness(generator(self.seed, Stream.LEARNING, self.episodes)):
            self._learn()
        self.memory |= to_arrays(self._optimisers(), self._model.policy)

    def _fix_scales(self, readings: Array, signals: Array, costs: list[float]) -> None:
        present = np.ma.masked_invalid(readings)
        mean = present.mean(axis=0).filled(0.0)
        spread = np.maximum(2 * present.std(axis=0).filled(1.0), 1e-6)
        # A signal that stood still may yet move, and its size is the only hint of how far.
        has_moved = np.ptp(signals, axis=0) > 0
        signal_spread = np.where(has_moved, 2 * signals.std(axis=0), 1 + np.abs(signals[0]))
        shares_left = [0.5, 0.5]  # of steps and of energy, which lie from 0 to 1
        self.memory["centre"] = np.concatenate([mean, signals.mean(axis=0), shares_left])
        self.memory["spread"] = np.concatenate([spread, signal_spread, shares_left])
        self.memory["cost_scale"] = np.array([np.mean(costs), 10 * np.std(costs) + 1e-12])

    def _states_in(self, episode: Episode) -> Array:
        """As read, or else as the agent's own filter has them.

        The env's reward is not used: it is of the true state, which no agent may learn from.
        """
        dynamics = self.task.dynamics
        readings = np.array(episode.states)
        if dynamics.reads_state and not np.isnan(readings).any():
            return readings
        model = self.posterior.rough.model
        likelihood = Likelihood(dynamics, [episode.as_run()], model.parameters)
        states = likelihood.tracks(likelihood.values(model))[0].states
        return np.where(np.isfinite(states), states, dynamics.start_moments[0])

    def _transitions(self) -> tuple[Any, Array, Array, Array]:
        """Observations, actions, rewards and episode ends, in the network's units."""
        raw, actions, costs, is_last = np.hsplit(
            self.memory["steps"], [observation_size(self.task), -2, -1]
        )
        offset, scale = self.memory["cost_scale"]
        rewards = (offset - costs[:, 0]) / scale
        return self._scales().observation(raw), actions, rewards, is_last[:, 0]

    def _scales(self) -> _Scales:
        task = self.task
        size = observation_size(task)
        low, high, rest = task.limits
        reach = ACTION_RANGE * math.sqrt((task.power or math.inf) / task.input_dim)
        return _Scales(
            self.memory.get("centre", np.zeros(size)),
            self.memory.get("spread", np.ones(size)),
            np.maximum(low, rest - reach),
            np.minimum(high, rest + reach),
        )

    def _restore(self) -> None:
        """Build the model on first use, from `memory` if this agent was loaded."""
        if self._model is None:
            with isolated_randomness(generator(self.seed, Stream.LEARNING, 0)):
                self._model = self._new_model()
            self._model.set_logger(Logger(None, []))
            if "steps" in self.memory:
                from_arrays(self.memory, self._optimisers(), self._model.policy)
