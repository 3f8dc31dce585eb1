"""Stable-Baselines3 and PyTorch."""

import dataclasses
import json
import re

import numpy as np
import pytest
import torch
from conftest import CART_MATRIX, ROOT, cart_env, cart_task, explored, make, rng
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from agents.design import LearnedOracle
from gym_taskexp import InputError, SB3Controller, TaskEnv, TorchModule
from gym_taskexp.control.export import controller_content
from gym_taskexp.task import Model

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


def module_with(forward, **attributes):
    module = type("Module", (torch.nn.Module,), {"forward": forward})()
    module.gain = torch.nn.Parameter(torch.tensor(-0.5))
    for name, value in attributes.items():
        setattr(module, name, value)
    return module


def built(module):
    task = cart_task(controller=TorchModule(module))
    return task.controller.build(task, task.controller.initial)


@pytest.mark.parametrize(
    ("forward", "factor"),
    [
        (lambda self, y, scale=1.0: scale * self.gain * y[:, :1], 1),
        (lambda self, y, *, scale=1.0: scale * self.gain * y[:, :1], 1),
        (lambda self, y, **options: self.gain * y[:, :1], 1),
        (lambda self, *arguments: len(arguments) * self.gain * arguments[0][:, :1], 1),
        (lambda self, y, t: t * self.gain * y[:, :1], 9),
        (lambda self, y, step=0: step * self.gain * y[:, :1], 9),
        (lambda self, y, *, h: h * self.gain * y[:, :1], 9),
    ],
)
def test_a_module_gets_the_step_only_if_it_asks_for_it(forward, factor):
    assert built(module_with(forward))([1.0, 0.0], 9) == [-0.5 * factor]


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda self, y: torch.nn.functional.dropout(self.gain * y[:, :1]), "same readings"),
        (lambda self, y: self.gain * (y - y.mean(dim=0))[:, :1], "other rows"),
        (lambda self, y: (self.gain * y[:, :1], None), "returned a tuple"),
        (lambda self, y, h: self.gain * y[:, :1] * torch.ones(5)[h], "h = 11"),
    ],
)
def test_a_module_that_is_no_plain_function_of_a_reading_is_refused(forward, message):
    with pytest.raises(InputError, match=message):
        built(module_with(forward))


def test_a_module_may_write_to_its_readings_and_hold_single_precision_tensors():
    def in_place(self, y):
        y -= 1.0
        return self.gain * y @ self.mix

    def plain(self, y):
        return self.gain * (y - 1.0) @ self.mix

    model, gains = Model(CART_MATRIX, np.full(2, 0.01)), []
    for forward in (in_place, plain):
        family = TorchModule(module_with(forward, mix=torch.ones(2, 1)), rollouts=4, iterations=3)
        controller = family.optimise(cart_task(controller=family), model, rng())
        gains.append(controller.parameters[0])
    assert gains[0] == pytest.approx(gains[1])
    with pytest.warns(RuntimeWarning, match="lacks its tensor mix"):
        controller.describe()


def test_the_documented_lines_run_an_exported_module():
    def network():
        layers = torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout()
        return torch.nn.Sequential(*layers, torch.nn.Linear(3, 1))

    trained = network()
    trained(3 * torch.rand(32, 2))  # moves the running statistics
    controller, scope, inputs = built(trained), {}, []
    page = (ROOT / "docs/controllers.md").read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if "def clip" in block or "def run_module" in block:
            exec(block, scope)
    readings, content = rng().normal(size=(12, 2)), json.dumps(controller_content(controller))
    scope["run_module"](json.loads(content), network(), iter(readings).__next__, inputs.append)
    np.testing.assert_allclose([controller(y, h) for h, y in enumerate(readings)], inputs, 1e-12)
