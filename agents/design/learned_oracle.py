"""A Stable-Baselines3 learner as the regret minimiser, trained on the estimated model."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformAction
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents.design.regret import RegretMinimiser, Strategy
from agents.gaussian import gaussian_policy
from agents.running.episode import Policy
from agents.running.torch_state import isolated_randomness
from gym_taskexp.checks import Array, InputError, whole_number
from gym_taskexp.envs.base import observation
from gym_taskexp.envs.env import TaskEnv
from gym_taskexp.envs.wrappers import InformationReward
from gym_taskexp.task import Task

_SIMULATORS = 16
_MAX_EPISODE_STEPS_IN_BATCH = 64
_LEARNING_RATE = 3e-3
_TRANSITIONS_PER_FEATURE = 2  # before there is a model to train on


class LearnedOracle(RegretMinimiser):
    """Trains PPO on the estimated model whenever the reward changes, at no real episodes.

    Each reward gets a fresh network, since the best policy for one is often the opposite of the
    last. It plays Gaussian noise until there is a model to train on.

    Args:
        env: The system to play on.
        task: What is known of it. It must have features and exact sensors.
        seed: Fixes the training, the learner's choices and the env's noise.
        steps: The simulated steps of each training.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=20)
        >>> learner = LearnedOracle(env, env.unwrapped.task, seed=0, steps=500)
        >>> for _ in range(2):
        ...     strategy, covariates = learner.play(np.eye(learner.task.feature_dim))
        >>> learner.episodes
        2
    """

    def __init__(
        self, env: Any, task: Task, *, seed: int | None = None, steps: int = 50_000
    ) -> None:
        if not task.dynamics.is_regression:
            raise InputError(
                "LearnedOracle's reward φᵀ M φ needs features and exact sensors: use LC3"
            )
        super().__init__(env, task, seed=seed)
        self._steps = whole_number("steps", steps, 1)
        self._strategy: _NetworkStrategy | None = None

    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        """Return the strategy of a network for this reward, training one if the reward is new.

        Args:
            weights: The reward's M.
            rng: The randomness of the training.
        """
        if self.posterior.count < _TRANSITIONS_PER_FEATURE * self.task.feature_dim:
            return functools.partial(gaussian_policy, self.task)
        if self._strategy is None or not np.array_equal(self._strategy.weights, weights):
            self._strategy = self._train(weights, rng)
        return self._strategy

    def _train(self, weights: Array, rng: np.random.Generator) -> _NetworkStrategy:
        task = self.task
        simulators = VecNormalize(self._simulators(weights), gamma=1.0)
        input_std = np.sqrt(min(task.power or np.inf, task.limits.peak_power) / task.input_dim)
        episode_steps = min(task.horizon, _MAX_EPISODE_STEPS_IN_BATCH)
        with isolated_randomness(rng):
            simulators.seed(int(rng.integers(2**31)))
            ppo = PPO(
                "MlpPolicy",
                simulators,
                n_steps=2 * episode_steps,
                batch_size=_SIMULATORS * episode_steps // 2,
                learning_rate=_LEARNING_RATE,
                gamma=1.0,
                policy_kwargs={"log_std_init": float(np.log(input_std / 2))},
                device="cpu",
            ).learn(self._steps)
        moments: Any = simulators.obs_rms
        return _NetworkStrategy(
            task=task,
            weights=weights.copy(),
            network=ppo.policy,
            observation_mean=moments.mean,
            observation_std=np.sqrt(moments.var + simulators.epsilon),
            observation_clip=simulators.clip_obs,
        )

    def _simulators(self, weights: Array) -> DummyVecEnv:
        """Envs of the estimated model, whose reward φᵀ M φ is scaled to about 1 a step."""
        posterior = self.posterior
        model = posterior.model
        # VecNormalize adds a fixed 1e-8 to the variance, and M can be tiny where the states are.
        scaled = weights / np.abs(weights).max()
        mean_reward = abs(np.sum(scaled * posterior.covariates)) / posterior.count
        scaled /= mean_reward + 1e-300

        def make_simulator() -> Any:
            env = TaskEnv(self.task, model.matrix, noise_var=model.noise_var)
            return _from_rest(InformationReward(env, scaled), self.task.limits.rest)

        return DummyVecEnv([make_simulator] * _SIMULATORS)


def _from_rest(env: Any, rest: Array) -> Any:
    """`env` with its actions counted from `rest`, since a fresh network's are around zero."""
    low = (env.action_space.low - rest).astype(np.float32)
    high = (env.action_space.high - rest).astype(np.float32)
    return TransformAction(env, functools.partial(np.add, rest), Box(low, high))


@dataclass(frozen=True, eq=False)
class _NetworkStrategy:
    """A network trained for `weights`. It keeps `VecNormalize`'s moments, as that copies badly."""

    task: Task
    weights: Array
    network: ActorCriticPolicy
    observation_mean: Array
    observation_std: Array
    observation_clip: float

    def __call__(self, rng: np.random.Generator) -> Policy:
        action_std = self.network.log_std.detach().exp().numpy()

        def act(state: Array, step: int, energy: float, d: tuple[float, ...] = ()) -> Array:
            raw = observation(self.task, state, np.array(d), step, energy)
            normalised = (raw - self.observation_mean) / self.observation_std
            clipped = normalised.clip(-self.observation_clip, self.observation_clip)
            mean_action, _ = self.network.predict(clipped.astype(np.float32), deterministic=True)
            return self.task.limits.rest + rng.normal(mean_action, action_std)

        return act
