"""A Stable-Baselines3 learner as the regret minimiser, trained on the estimated model."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3 import PPO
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

_COPIES = 16


class LearnedOracle(RegretMinimiser):
    """Trains PPO for `steps` simulated steps whenever the reward changes, at no real episodes.

    Each reward gets a fresh network, since the best policy for one is often the opposite of the
    last. It plays Gaussian noise until there is a model to train on.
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
        self._trained: tuple[Array, Strategy] | None = None

    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        if self.posterior.count < 2 * self.task.feature_dim:
            return lambda episode_rng: gaussian_policy(self.task, episode_rng)
        if self._trained is None or not np.array_equal(self._trained[0], weights):
            self._trained = weights.copy(), self._train(weights, rng)
        return self._trained[1]

    def _train(self, weights: Array, rng: np.random.Generator) -> Strategy:
        task, model = self.task, self.posterior.model
        scaled = weights / np.abs(weights).max()

        def simulator() -> Any:
            return InformationReward(TaskEnv(task, model.matrix, noise_var=model.noise_var), scaled)

        # VecNormalize adds a fixed 1e-8 to the variance, and M can be tiny where the states are.
        scaled /= abs(np.sum(scaled * self.posterior.covariates)) / self.posterior.count + 1e-300
        envs = VecNormalize(DummyVecEnv([simulator] * _COPIES), gamma=1.0)
        spread = np.sqrt(min(task.power or np.inf, task.limits.peak_power) / task.input_dim)
        with isolated_randomness(rng):
            envs.seed(int(rng.integers(2**31)))
            learner = PPO(
                "MlpPolicy",
                envs,
                n_steps=2 * min(task.horizon, 64),
                batch_size=_COPIES * min(task.horizon, 64) // 2,
                learning_rate=3e-3,
                gamma=1.0,
                policy_kwargs={"log_std_init": float(np.log(spread / 2))},
                device="cpu",
            ).learn(self._steps)
        noise = learner.policy.log_std.detach().exp().numpy()

        def strategy(episode_rng: np.random.Generator) -> Policy:
            def act(state: Array, step: int, energy: float) -> Array:
                seen = envs.normalize_obs(observation(task, state, step, energy))
                return episode_rng.normal(learner.predict(seen, deterministic=True)[0], noise)

            return act

        return strategy
