"""What the Stable-Baselines3 baselines share. They learn on the task's own cost.

They run in our episode loop, not in `learn()`, so that they play the exact number of episodes,
serve ask-and-tell, and resume exactly.
"""

from __future__ import annotations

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
from gym_taskexp.envs.sb3 import SB3Controller
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# An action of ±1 is this many times the root-mean-square input that the budget affords.
ACTION_RANGE = 3.0
_CLIP = 10.0


class Spaces(gym.Env[Any, Any]):
    """Stable-Baselines3 reads the spaces from an env. This one is never stepped."""

    def __init__(self, task: Task) -> None:
        self.observation_space = Box(-_CLIP, _CLIP, (task.output_dim + 2,))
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
    def _sample(self, observation: torch.Tensor, noise: Array) -> Array:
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
        task, scales = self.task, self._scales()
        self._steps = []

        def act(state: Array, step: int, energy: float) -> Array:
            left = 1.0 if task.power is None else energy / task.budget
            raw = np.append(state, [1 - step / task.horizon, left])
            with torch.no_grad():
                seen = torch.as_tensor(scales.observation(raw))[None]
                action = self._sample(seen, rng.standard_normal(task.input_dim))
            self._steps.append(np.concatenate([raw, action]))
            return scales.input(action)

        return act

    def _finish(self, episode: Episode) -> None:
        super()._finish(episode)
        count, memory = len(episode.inputs), self.memory
        points = np.hstack([self._states_in(episode)[:-1], episode.inputs])
        costs = [self.task.batch_cost(point[:, None], h)[0, 0] for h, point in enumerate(points)]
        is_last = np.arange(count) == count - 1
        rows = np.column_stack([self._steps[:count], costs, is_last])
        if "steps" not in memory:
            states = np.ma.masked_invalid(episode.states)
            mean, std = states.mean(axis=0).filled(0.0), states.std(axis=0).filled(1.0)
            memory["centre"] = np.append(mean, [0.5, 0.5])
            memory["spread"] = np.append(np.maximum(2 * std, 1e-6), [0.5, 0.5])
            memory["cost_scale"] = np.array([np.mean(costs), 10 * np.std(costs) + 1e-12])
            memory["steps"] = rows[:0]
        memory["steps"] = np.vstack([memory["steps"], rows])
        with isolated_randomness(generator(self.seed, Stream.LEARNING, self.episodes)):
            self._learn()
        memory |= to_arrays(self._optimisers(), self._model.policy)

    def _states_in(self, episode: Episode) -> Array:
        """As read, or else as the agent's own filter has them.

        The env's reward is not used: it is of the true state, which no agent may learn from.
        """
        dynamics, readings = self.task.dynamics, np.array(episode.states)
        if dynamics.reads_state and not np.isnan(readings).any():
            return readings
        model, run = self.posterior.rough.model, Trajectory(readings, np.array(episode.inputs))
        likelihood = Likelihood(dynamics, [run], model.parameters)
        states = likelihood.tracks(likelihood.values(model))[0].states
        return np.where(np.isfinite(states), states, dynamics.start_moments[0])

    def _transitions(self) -> tuple[Any, Array, Array, Array]:
        """Observations, actions, rewards and episode ends, in the network's units."""
        rows, width = self.memory["steps"], self.task.output_dim + 2
        offset, scale = self.memory["cost_scale"]
        observations = self._scales().observation(rows[:, :width])
        return observations, rows[:, width:-2], (offset - rows[:, -2]) / scale, rows[:, -1]

    def _scales(self) -> _Scales:
        task, size = self.task, self.task.output_dim + 2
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
