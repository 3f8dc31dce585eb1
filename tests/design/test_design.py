"""Each of the paper's algorithms, tested for the property that the paper claims."""

import copy
import pickle

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_env, cart_task, make, rng
from hypothesis import given
from hypothesis import strategies as st

from agents.design import (
    LC3,
    LearnedOracle,
    LogDeterminant,
    RegretMinimiser,
    SmallestEigenvalue,
    WeightedTrace,
    dynamic_oed,
    information_limit,
    learn_exploration_policies,
    min_eig,
    optimal_exploration,
    rerun,
)
from agents.design.limit_scalar import scalar_design
from agents.estimation.least_squares import regression_rows
from gym_taskexp import LQR, Task, TaskEnv
from gym_taskexp.uncertainty import Uncertainty

NOISY = Uncertainty(np.array([0.1, 2.0]))


@pytest.mark.parametrize(
    "objective",
    [
        WeightedTrace(np.diag([1.0, 2, 3])),
        WeightedTrace(np.array([np.eye(3), np.ones((3, 3))]), NOISY),
        LogDeterminant(NOISY),
        SmallestEigenvalue(NOISY),
    ],
)
@given(seed=st.integers(0, 2**32))
def test_gradients_match_differences(objective, seed):
    root, direction = rng(seed).normal(size=(2, 3, 3))
    covariates, step = root @ root.T + np.eye(3), 1e-6 * (direction + direction.T)
    change = objective.value(covariates + step) - objective.value(covariates - step)
    assert np.sum(objective.gradient(covariates) * 2 * step) == pytest.approx(change, rel=1e-3)


def inputs_as_features(x, u):
    return u[0], u[1]


class TwoArms(RegretMinimiser):
    """Spends all its energy on one input or the other, so Λ = diag(p, 1 − p) on average."""

    def __init__(self):
        task = cart_task(
            features=inputs_as_features, inputs=2, horizon=1, power=1.0, cost=lambda x, u: u @ u
        )
        super().__init__(TaskEnv(task, np.zeros((2, 2))), task, seed=0)

    def choose(self, weights, rng):
        arm = np.eye(2)[np.argmax(np.diag(weights))]
        return lambda _: lambda state, step, energy: arm


@pytest.mark.parametrize(
    ("objective", "share"),
    [
        (WeightedTrace(np.diag([9.0, 1.0])), 0.75),
        (LogDeterminant(), 0.5),
        (SmallestEigenvalue(), 0.5),
    ],
)
def test_dynamic_oed_converges_to_the_closed_form(objective, share):
    learner = TwoArms()
    design = dynamic_oed(objective, learner, iterations=100, episodes=2)
    assert learner.episodes == len(design.strategies) == 202
    assert design.covariates[0, 0] / 202 == pytest.approx(share, abs=0.01)


def test_dynamic_oed_with_lc3_converges_to_the_drones_limit():
    env = make("drone")
    objective = WeightedTrace(env.unwrapped.scorer.hessian.sum(axis=0))
    design = dynamic_oed(objective, LC3(env, env.unwrapped.task, seed=0), iterations=99)
    assert 0.05 * objective.value(design.covariates / 100) == pytest.approx(117.24, rel=0.03)


def test_lc3s_regret_grows_sublinearly():
    # One step of x' = B u + w earns ‖x'‖², at best 1 for this B, plus the noise's share.
    def features(x, u):
        return x[0], x[1], u[0], u[1]

    task = cart_task(
        features=features, inputs=2, horizon=2, power=0.5, noise_var=0.5, cost=lambda x, u: u @ u
    )
    gains = np.diag([1.0, 0.6])
    env, regrets = TaskEnv(task, np.c_[np.zeros((2, 2)), gains]), []
    for seed in range(6):
        learner = LC3(env, task, seed=seed)
        for _ in range(256):
            learner.play(np.diag([1.0, 1.0, 0.0, 0.0]))
        regrets.append([1 - np.sum((gains @ run.inputs[0]) ** 2) for run in learner.runs])
    total, marks = np.cumsum(np.mean(regrets, axis=0)), np.array([16, 64, 256])
    assert 0 < np.polyfit(np.log(marks), np.log(total[marks - 1]), 1)[0] < 0.75


def test_min_eigs_policies_give_full_rank_data_again():
    env = cart_env()
    learner = LC3(env, env.task, seed=0)
    design = min_eig(learner, threshold=20.0)
    again = rerun(learner, design.strategies, len(design.strategies))
    assert np.linalg.eigvalsh(design.covariates)[0] >= 20
    assert np.linalg.eigvalsh(again.covariates)[0] >= 10
    before = learner.episodes
    min_eig(learner, threshold=1e9, max_episodes=30)
    assert learner.episodes - before <= 30


def test_rerunning_the_learned_policies_is_near_optimal():
    env = make("drone")
    scorer, learner = env.unwrapped.scorer, LC3(env, env.unwrapped.task, seed=0)
    design = learn_exploration_policies(scorer.hessian.sum(axis=0), learner, 200)
    assert learner.episodes <= 200
    again = rerun(learner, design.strategies, 60)
    assert 60 * scorer.predicted_excess(again.covariates) < 2 * 117.24  # the proof's factor is 12


@pytest.mark.parametrize("pool_data", [True, False])
def test_algorithm_1_doubles_its_epochs_and_is_within_a_constant_of_the_limit(pool_data):
    env, predicted, realised = make("drone"), [], []
    for seed in range(3):  # one seed's figure is anywhere from 1.7 to 2 times the limit
        learner = LC3(env, env.unwrapped.task, seed=seed)
        outcome = optimal_exploration(learner, 150, pool_data=pool_data)
        assert (outcome.epoch_lengths, learner.episodes) == ([20, 40, 90], 150)
        predicted.append(env.unwrapped.scorer.predicted_excess(learner.posterior.covariates))
        realised.append(env.unwrapped.excess_cost(outcome.controller))
    assert np.mean(predicted) < 2 * 117.24 / 150
    if pool_data:
        assert np.mean(realised) < 15 * 117.24 / 150
    else:  # the reruns alone give a heavy tail, so it is the estimate that is checked
        rows = np.vstack([regression_rows(learner.task, run) for run in learner.runs])
        fits = [np.linalg.lstsq(*np.hsplit(rows[-50 * n :], [10]))[0].T for n in range(45, 90)]
        assert any(np.allclose(outcome.estimate, fit, atol=1e-8) for fit in fits)


@pytest.mark.parametrize(
    ("name", "options", "constant", "tolerance"),
    [
        ("drone", {}, 117.2416, 1e-5),
        ("bump", {}, 0.2285, 0.002),
        ("bump", {"power": 5}, 0.4174, 0.003),
    ],
)
def test_limits_are_certified_at_the_reference_values(name, options, constant, tolerance):
    limit = information_limit(make(name, **options))
    assert limit.constant == pytest.approx(constant, rel=tolerance)
    assert limit.lower_bound == pytest.approx(limit.constant, rel=tolerance)
    assert limit.is_certified
    assert not limit._replace(lower_bound=constant / 2).is_certified


def test_the_two_certified_methods_agree_on_a_scalar_linear_system():
    task = Task(
        features=lambda x, u: (x[0], u[0]),
        cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        states=1,
        inputs=1,
        horizon=4,
        power=1.0,
        noise_var=0.1,
        start=1.0,
        controller=LQR(),
    )
    env = TaskEnv(task, [[0.7, 0.5]])
    objective = WeightedTrace(env.scorer.hessian / 2, env.scorer.uncertainty)
    _, bound = scalar_design(task, env.scorer.model, objective)
    assert bound == pytest.approx(information_limit(env).constant, rel=0.01)


def test_without_structure_the_limit_is_a_design_and_says_so():
    certified = information_limit(cart_env())
    found = information_limit(TaskEnv(cart_task(bounds=(-100, 100)), CART_MATRIX))
    assert found.lower_bound is None
    assert 0.98 < found.constant / certified.lower_bound < 1.1


@pytest.mark.parametrize("make_learner", [LC3, lambda *a, **k: LearnedOracle(*a, **k, steps=1)])
def test_a_learner_and_its_design_pickle_and_go_on_alike(make_learner):
    env = cart_env()
    learner = make_learner(env, env.task, seed=0)
    design = dynamic_oed(LogDeterminant(), learner, iterations=1)
    twin, twins_design = copy.deepcopy(pickle.loads(pickle.dumps((learner, design))))
    expected = rerun(learner, design.strategies, 2).covariates
    np.testing.assert_array_equal(rerun(twin, twins_design.strategies, 2).covariates, expected)
