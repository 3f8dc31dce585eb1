"""`design_experiment` and `taskexp design` on physical models, and what they write."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, make, rng

from agents import design_experiment, fit_logs
from agents.running.playing import play
from gym_taskexp import GreyBox, InputError, Parameter, Prior, TaskEnv


def run_on(env, inputs, seed):
    (run,) = play(env, env.unwrapped.task, lambda y, step, energy: inputs[step], seed).runs(
        f"{seed}"
    )
    return run


def test_designs_for_the_heaters_keep_their_promises():
    env = make("heaters")
    task = env.unwrapped.task
    first = design_experiment(task)
    runs = [run_on(env, first.inputs, 0)]
    second = design_experiment(task, runs, seed=1)
    later = [run_on(env, second.inputs, seed) for seed in range(1, 21)]
    assert first.excess_after < 0.1 * first.excess_now
    assert second.energy == pytest.approx(task.budget)
    assert 0 <= second.inputs.min() <= second.inputs.max() <= 100
    found = fit_logs(task, runs + later[:1], validate=False).predicted_excess
    assert found == pytest.approx(second.excess_after, rel=0.35)
    readings = np.array([run.states for run in later])
    assert np.mean((second.band[0] <= readings) & (readings <= second.band[1])) > 0.85
    assert np.ptp(second.band, axis=0).mean() < 0.3 * np.ptp(first.band, axis=0).mean()


def test_a_direction_that_no_data_can_identify_breaks_nothing():
    def step(x, u, p):
        return (p.keep * x[0] + p.first * p.second * u[0],)

    parameters = {"keep": Parameter(0.5), "first": Parameter(1.0), "second": Parameter(0.7)}
    model = GreyBox(step=step, parameters=parameters, sensor_var=0.0, start_std=0.0)
    task = cart_task(
        features=None, model=model, states=1, cost=lambda x, u: (x[0] - 1) ** 2 + u[0] ** 2
    )
    run = run_on(TaskEnv(task, [0.8, 2.0, 0.25]), design_experiment(task).inputs, 0)
    second = design_experiment(task, run, target=1e-3)
    assert 0 < second.excess_after < 0.6 * second.excess_now < np.inf
    assert second.runs_needed == pytest.approx(2 * second.quantile_after / 1e-3 - 1, abs=1.5)
    assert 1.5 * second.excess_after < second.quantile_after < 3.9 * second.excess_after
    assert any("first" in line and "second" in line for line in second.warnings)


@pytest.mark.parametrize("changes", [{"delay": 2}, {"sensor_var": 0.01}], ids=str)
def test_features_with_dead_time_or_noisy_sensors_get_a_better_run_than_noise(changes):
    task = cart_task(prior=Prior(guess=CART_MATRIX + 0.02), horizon=30, **changes)
    env = TaskEnv(task, CART_MATRIX)
    noise = [rng(seed).standard_normal((30, 1)) * 2**0.5 for seed in range(4)]
    designs = [design_experiment(task, seed=seed).inputs for seed in range(4)]

    def excess(inputs):
        fit = fit_logs(task, [run_on(env, inputs, seed) for seed in range(3)], validate=False)
        return env.scorer.predicted_excess(fit.posterior.covariates)

    assert sum(map(excess, designs)) < 0.8 * sum(map(excess, noise))


def test_the_command_draws_beside_the_file_and_spares_a_picture_of_the_users(cli):
    status, out, err = cli("design", "heaters")
    assert (status, "warning" in err) == (0, False)
    assert out.startswith("No logs: this is a first experiment.\nWrote 150 steps to next.csv")
    assert Path("next.csv").read_text().startswith("step,Q1,Q2\n0,")
    assert Path("next.png").read_bytes()[1:4] == b"PNG"
    Path("mine.png").write_text("a photo")
    status, _, err = cli("design", "heaters", "--out", "mine.csv")
    assert (status, Path("mine.png").read_text()) == (0, "a photo")
    assert "was not drawn" in err
    assert Path("mine.csv").read_bytes() == Path("next.csv").read_bytes()


def test_bad_requests_are_named():
    task = cart_task()
    for given, options, message in (
        (dataclasses.replace(task, power=None), {}, "needs a budget"),
        (task, {"target": -1}, "target is -1"),
        (task, {"estimator": "best"}, "unknown estimator"),
        ("heaters", {}, "give a Task"),
    ):
        with pytest.raises(InputError, match=message):
            design_experiment(given, **options)
