"""Estimates that have no controller, and tasks at the limits of size."""

import functools
import tracemalloc

import numpy as np
import pytest
import torch
from conftest import CART_MATRIX, cart_env, cart_task, make, rng

from agents import make_agent
from gym_taskexp import LQR, InputError, ParametricLaw, Task, TorchModule, sizes
from gym_taskexp.control.lqr import feature_hessian
from gym_taskexp.control.parametric.softmin import softmin_controller
from gym_taskexp.control.sensitivity import perturbation_for, whitened_features
from gym_taskexp.task import Model
from gym_taskexp.uncertainty import row_blocks

EXPLOSIVE = Model(np.array([[1e60, 0, 0, 1], [0, 1e60, 0, 1]]), np.full(2, 0.01))


def proportional(x, gains):
    return gains[0] * x[0]


LAW = ParametricLaw(proportional, -1, 1)


@pytest.mark.parametrize("family", [LQR(), LAW, TorchModule(torch.nn.Linear(2, 1)), "softmin"])
def test_an_unusable_estimate_warns_rests_and_scores_as_diverged(family):
    env = cart_env(controller=LAW if family == "softmin" else family, bounds=(0.5, 2.0))
    synthesis = (
        functools.partial(softmin_controller, env.task.controller)
        if family == "softmin"
        else family.optimise
    )
    with pytest.warns(RuntimeWarning, match="no working controller"):
        controller = synthesis(env.task, EXPLOSIVE, rng())
    assert np.isfinite(controller.parameters).all()
    assert controller([3.0, 4.0], 0) == [0.5]
    assert env.excess_cost(controller) == np.inf
    assert not np.isfinite(env.task.controller.hessian_blocks(controller, EXPLOSIVE, rng())).any()


def test_a_sweep_survives_an_early_unusable_estimate(cli, monkeypatch, tmp_path):
    def fails_at_first(self, task, model, source, effort):
        calls.append(None)
        wild = model._replace(parameters=1e60 * np.eye(*task.shape))
        return synthesise(self, task, wild if len(calls) == 1 else model, source, effort)

    assert make("drone").unwrapped.scorer.optimal_controller.failure is None
    calls, synthesise = [], LQR.synthesise
    monkeypatch.setattr(LQR, "synthesise", fails_at_first)
    options = ("--env", "drone", "--agent", "gaussian", "--episodes", 4, "--trials", 1)
    assert cli("train", *options, "--jobs", 1)[0] == 0
    (metrics,) = tmp_path.rglob("metrics.csv")
    excess = np.genfromtxt(metrics, delimiter=",", names=True)["excess_cost"]
    assert excess[0] == np.inf
    assert np.isfinite(excess[-1])
    with np.load(metrics.with_name("results.npz")) as results:
        assert np.isfinite(results["controllers"]).all()


def test_no_controller_takes_or_gives_nan():
    with pytest.raises(InputError, match="holds nan"):
        LQR().build(cart_task(), np.full((12, 1, 3), np.nan))
    family = ParametricLaw(lambda x, gains: gains[0] * np.sqrt(x[0] + 1), -1, 1)
    with pytest.raises(InputError, match="gives NaN"):
        family.build(cart_task(controller=family), np.ones(1))([-2.0, 0.0], 0)


def test_lqrs_blocks_are_those_of_the_whole_hessian_however_many_are_taken_at_once(monkeypatch):
    scorer = make("drone", horizon=6).unwrapped.scorer
    arguments = scorer.optimal_controller, scorer.model, rng()
    whole = row_blocks(LQR().hessian(*arguments), 6)
    for numbers in (1, 4000, 10**6):
        monkeypatch.setattr(feature_hessian, "_NUMBERS_AT_ONCE", numbers)
        np.testing.assert_allclose(LQR().hessian_blocks(*arguments), whole, atol=1e-9)


def test_perturbing_some_rows_at_a_time_gives_the_same_gradients(monkeypatch):
    law, model = LAW.build(cart_task(controller=LAW), [-0.5]), Model(CART_MATRIX, np.full(2, 1e-4))
    arguments = functools.partial(law.costs_at, np.array([[-0.5]])), np.ones((1, 1))
    together = perturbation_for(law, model).sampled_gradients(*arguments, rng(), 1024)
    monkeypatch.setattr(whitened_features, "_ENTRIES_AT_ONCE", 4)
    apart = perturbation_for(law, model).sampled_gradients(*arguments, rng(), 1024)
    np.testing.assert_allclose(apart, together, atol=0.03 * np.abs(together).max())


def test_scoring_uses_every_rollout_when_few_fit_at_once(monkeypatch):
    def score(power):  # another power is another scorer, with the same costs
        return cart_env(bounds=(-1, 1), power=power).score(lambda x, h: [0.3], 512)

    usual = score(3.0)
    monkeypatch.setattr(sizes, "_MAX_SAMPLED", 24 * 50)
    small = score(4.0)
    assert small.excess == pytest.approx(usual.excess, abs=6 * usual.standard_error)
    assert small.standard_error == pytest.approx(usual.standard_error, rel=0.3)


def wide_task(states, features=None, **changes):
    settings = {
        "features": lambda x, u: np.concatenate((x, u)) if features is None else np.ones(features),
        "cost": lambda x, u: np.sum(x * x) + np.sum(u * u),
        "horizon": 2,
        "controller": LQR(),
    }
    return Task(states=states, inputs=1, power=1.0, noise_var=0.1, **settings | changes)


def test_the_hessian_of_99_states_takes_a_tenth_of_the_whole():
    task = wide_task(99, start=1.0)
    model = Model(np.hstack([0.8 * np.eye(99), np.ones((99, 1))]), np.full(99, 0.1))
    tracemalloc.start()
    blocks = task.controller.design_blocks(task, model, rng())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert blocks.shape == (99, 100, 100)
    assert blocks.any()
    assert peak < 8 * 9900**2 / 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": 1, "features": 3163}, "at most 3,162 features"),
        ({"states": 500, "features": 2}, "at most 500 together"),
        ({"states": 1, "features": 998, "horizon": 10_001}, "at most 10,000 steps"),
        ({"states": 200, "features": 2}, "for LQR, use at most 200"),
        ({"states": 98, "horizon": 1001}, "for LQR .* at most 1,000 steps"),
        (
            {
                "states": 2,
                "horizon": 5000,
                "controller": TorchModule(torch.nn.Linear(2, 1), rollouts=10**4),
            },
            "rollouts",
        ),
        (
            {
                "states": 99,
                "controller": TorchModule(
                    torch.nn.Sequential(torch.nn.Linear(99, 20), torch.nn.Linear(20, 1))
                ),
            },
            "at most 1,010",
        ),
    ],
)
def test_what_would_not_fit_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        make_agent("gaussian", wide_task(**arguments))
