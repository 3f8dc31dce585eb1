"""Stable-Baselines3 and PyTorch."""

import dataclasses

import numpy as np
import pytest
import torch
from conftest import cart_env, cart_task, explored, make
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from agents.design import LearnedOracle
from gym_taskexp import InputError, SB3Controller, TaskEnv, TorchModule

CAR = "gym_taskexp:TaskExp-Car-v0"


@pytest.mark.parametrize("env", [lambda: CAR, lambda: make_vec_env(CAR, n_envs=2)])
def test_ppo_works_as_typed_and_its_model_can_be_scored(env):
    model = PPO("MlpPolicy", env(), n_steps=64, seed=0).learn(64)
    car = make("car").unwrapped
    controller = SB3Controller(model, car.task)
    state = car.reset(seed=0)[0]
    np.testing.assert_allclose(
        controller(state[:-2], 0), model.predict(state, deterministic=True)[0]
    )
    assert 0 < car.score(controller, 256).excess < np.inf


@pytest.mark.parametrize(("name", "episodes"), [("ppo", 200), ("sac", 50)])
def test_model_free_agents_improve_their_own_policy_without_touching_global_seeds(name, episodes):
    env, before = cart_env(start=[-2.0, 0.0], power=20.0), torch.random.get_rng_state()
    agent = explored(name, env, 1)
    early = agent.own_controller()
    agent.explore(env, episodes - 1)
    assert env.score(agent.own_controller(), 256)[0] < 0.5 * env.score(early, 256)[0]
    assert torch.equal(before, torch.random.get_rng_state())


def test_the_learned_oracle_earns_more_than_noise_at_no_real_episodes():
    env, weights = cart_env(), np.diag([1.0, 0, 0, 0])
    learner = LearnedOracle(env, env.task, seed=0, steps=6000)
    rewards = [learner.play(weights)[1][0, 0] for _ in range(6)]
    noise = explored("gaussian", env, 20).posterior.covariates[0, 0] / 20
    assert learner.episodes == len(learner.runs) == 6
    assert np.mean(rewards[1:]) > 2 * noise


class TimeVaryingAffine(torch.nn.Module):
    def __init__(self, horizon):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.zeros(horizon, 3, 7))

    def forward(self, x, h):
        return x @ self.gains[h, :, :6].T + self.gains[h, :, 6]


def test_a_module_recovers_the_drones_riccati_controller_and_hessian():
    exact = make("drone", horizon=5).unwrapped.scorer
    family = TorchModule(TimeVaryingAffine(5), rollouts=64, iterations=1000, decay=0.0)
    env = TaskEnv(dataclasses.replace(exact.task, controller=family), exact.model.matrix)
    assert abs(exact.score(env.scorer.optimal_controller).excess) < 1e-8
    np.testing.assert_allclose(env.scorer.hessian, exact.hessian, atol=1e-3 * exact.hessian.max())


def test_a_module_of_the_wrong_shape_is_caught_when_the_task_is_defined():
    for module, message in ((torch.nn.Linear(3, 1), "raised"), (torch.nn.Linear(2, 2), "returned")):
        with pytest.raises(InputError, match=message):
            cart_task(controller=TorchModule(module))
