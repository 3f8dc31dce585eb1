"""Adaptive shrinkage under agents, on the command line, and on models that need the filter."""

import csv
from pathlib import Path

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_env, cart_task, explored, make, rng
from physical import GUESSES, HEATER, heater_box, heater_run, task_of

from agents import check_agent, load_agent, make_agent
from agents.estimation import prior_posterior
from agents.estimation.synthesis import controller_for
from agents.registry import AGENTS
from gym_taskexp import LQR, InputError, Parameter, Trajectory

BOTH = {"estimator": "adaptive", "synthesis": "averaged"}
CART = cart_env()


@pytest.mark.parametrize("name", [name for name in AGENTS if name not in ("ppo", "sac")])
def test_every_agent_keeps_the_contract_with_both_options(name):
    check_agent(name, CART, episodes=4, **BOTH)


def test_a_saved_agent_keeps_its_estimator_or_takes_another(tmp_path):
    agent, path = explored("gaussian", CART, 5, **BOTH), tmp_path / "agent.npz"
    agent.save(path)
    same, plain = (
        load_agent(path, CART.task),
        load_agent(path, CART.task, estimator="least_squares"),
    )
    np.testing.assert_array_equal(same.propose().parameters, agent.propose().parameters)
    np.testing.assert_array_equal(plain.fit(), agent.posterior.plain.mean)
    assert same.predicted_excess() == agent.predicted_excess() < plain.predicted_excess()


def test_averaged_synthesis_gets_the_estimate_and_then_draws(monkeypatch):
    posterior = explored("gaussian", CART, 5).posterior
    monkeypatch.setattr(LQR, "averaged", lambda self, task, models, rng: models)
    first, *draws = (model.parameters for model in controller_for(posterior, "averaged", rng()))
    np.testing.assert_array_equal(first, posterior.mean)
    np.testing.assert_allclose(np.mean(draws, axis=0), first)
    np.testing.assert_allclose(np.std(draws, axis=0), posterior.errors, rtol=0.3)
    with pytest.raises(InputError, match="averaged"):
        make_agent("gaussian", CART.task, synthesis="average")


def test_the_design_learns_the_true_effects_better_than_noise_or_the_plain_design():
    env = make("drone").unwrapped
    is_effect = env.scorer.model.matrix != np.eye(6, 10)

    def excess(name, **options):
        """What would be left if the zeros were known."""
        seen = sum(explored(name, env, 20, s, **options).posterior.covariates for s in range(5))
        return sum(
            np.trace(np.linalg.solve(seen[np.ix_(own, own)], block[np.ix_(own, own)]))
            for block, own in zip(env.scorer.hessian, is_effect, strict=True)
        )

    aimed = excess("task_driven", estimator="adaptive")
    assert aimed < 0.7 * excess("gaussian")
    assert aimed < 0.7 * excess("task_driven")


def test_train_crosses_the_estimators(cli):
    options = 'estimator=["least_squares","adaptive"]', "synthesis=averaged"
    flags = [part for option in options for part in ("--agent-option", option)]
    common = "--env", "drone", "--agent", "gaussian", "--episodes", 8, "--trials", 1, "--jobs", 1
    assert cli("train", *common, *flags)[0] == 0
    last = {
        "adaptive" in str(path): list(csv.DictReader(path.read_text().splitlines()))[-1]
        for path in Path().rglob("metrics.csv")
    }
    for metric in ("estimation_error", "predicted_excess"):
        assert float(last[True][metric]) < 0.6 * float(last[False][metric])


def test_with_noisy_sensors_the_filters_estimate_is_shrunk():
    source, states = rng(), [np.zeros(2)]
    for force in (inputs := source.normal(size=(400, 1))):
        states.append(source.normal(CART_MATRIX @ [*states[-1], *force, 1], 0.1))
    run = Trajectory(source.normal(states, 0.2), inputs)
    posterior = prior_posterior(cart_task(sensor_var=0.04), "adaptive").updated(run)
    is_null, plain = np.eye(2, 4) == CART_MATRIX, posterior.plain
    own, unshrunk = (np.abs(each.mean - CART_MATRIX) for each in (posterior, plain))
    assert own[is_null].sum() < 0.3 * unshrunk[is_null].sum()
    assert (own < 4 * posterior.errors).all()


def drifting_rates(x, u, p):
    return p.gain * u[0] - p.loss * x[0] + p.drift * p.factor, (x[0] - x[1]) / p.lag


def test_a_physical_effect_that_is_absent_is_shrunk_unless_the_fit_is_on_a_ridge():
    def fitted(factor):
        more = {"drift": Parameter(0.0, -1, 1), "factor": factor}
        task = task_of(heater_box(rates=drifting_rates, parameters=GUESSES | more))
        return prior_posterior(task, "adaptive").updated(heater_run(0))

    posterior = fitted(Parameter(1.0, std=0.0))
    assert abs(posterior.mean[3]) < 0.3 * abs(posterior.plain.mean[3])
    assert (posterior.support > 0.95).tolist() == [True, True, True, False, True]
    assert (np.abs(posterior.mean[:3] - HEATER) < 4 * posterior.errors[:3]).all()
    assert posterior.sample(rng())[4] == 1
    ridge = fitted(Parameter(1.0))
    np.testing.assert_array_equal(ridge.mean, ridge.plain.mean)
    np.testing.assert_array_equal(ridge.errors, ridge.plain.errors)
