"""Designs without feedback keep the risk or say their chance; sweeps count what was broken."""

import csv
from pathlib import Path

import limited_rig
import numpy as np
import pytest
from conftest import explored, make, rng
from limited_rig import TRUTH, UNSTABLE

from agents import design_experiment
from gym_taskexp import InputError, Prior, TaskEnv


def broken_share(prior, start, inputs):
    """By the rig's own equation."""
    generator, y, is_out = rng(1), start, False
    a, b, c = generator.normal(prior.guess, prior.std, (40_000, 3)).T
    for (u,) in inputs:
        y = a * y + b * u + c + generator.normal(0, 0.05, len(a))
        is_out = is_out | (np.abs(y) > 2)
    return is_out.mean()


@pytest.mark.parametrize("risk", [0.1, 0.01, 0.001])
def test_a_first_design_uses_its_risk_and_no_more(risk):
    experiment = design_experiment(limited_rig.task(risk=risk))
    share = broken_share(limited_rig.PRIOR, 0.0, experiment.inputs)
    assert risk / 10 < share <= risk
    assert experiment.chance == pytest.approx(share, abs=3 * (share / 4000) ** 0.5)
    assert "Chance that this run breaks a state bound" in experiment.summary()
    assert not experiment.warnings


def test_an_unstable_rig_is_told_its_true_chance():
    experiment = design_experiment(limited_rig.task(prior=UNSTABLE, start=0.5))
    share = broken_share(UNSTABLE, 0.5, experiment.inputs)
    assert experiment.chance == pytest.approx(share, abs=0.03)
    assert "without feedback" in experiment.warnings[0]


def test_with_no_prior_a_design_is_small_and_has_no_chance():
    experiment = design_experiment(limited_rig.task(prior=Prior()))
    assert experiment.chance is None
    assert 0 < np.abs(experiment.inputs).max() <= 0.3 + 1e-12
    assert "nothing is promised" in experiment.summary()


def test_a_gentle_run_is_just_enough_and_a_met_target_says_stop():
    task = limited_rig.task()
    runs = explored("gaussian", TaskEnv(task, TRUTH), 1).runs
    full = design_experiment(task, runs, target=1e-9)
    target = (full.quantile_now + full.quantile_after) / 2
    gentle = design_experiment(task, runs, target=target, gentle=True)
    assert (gentle.runs_needed, gentle.is_met) == (1, False)
    assert 0.85 * target < gentle.quantile_after <= target
    assert gentle.energy < 0.5 * full.energy
    assert "you can stop" in design_experiment(task, runs, target=full.quantile_now).summary()
    assert not design_experiment(task, runs, target=1.2 * full.excess_now).is_met
    with pytest.raises(InputError, match="give target too"):
        design_experiment(task, gentle=True)
    labels = [line.get_label() for line in full.figure().axes[0].lines]
    assert labels.count("bound") == 2


def test_a_sweep_counts_violations_and_frames_show_the_bound(cli):
    # The drone has no prior, and is 3 m down after a second.
    options = "horizon=15", "state_bounds={z=[-3,inf]}"
    sweep = "train", "--agent", "gaussian", "--trials", 2, "--episodes", 2, "--env-option", *options
    assert "2 trials run" in cli(*sweep)[1]
    assert "2 already done" in cli(*sweep)[1]
    assert "4 (100.0%)" in cli("evaluate")[1]
    with next(Path("runs").glob("*/*/*/metrics.csv")).open() as file:
        last = list(csv.DictReader(file))[-1]
    assert last["violations"] == "2"
    assert int(last["unpromised"]) >= 1
    assert b"violations" in max(Path("runs/tensorboard").rglob("events*")).read_bytes()
    for bounds in (None, {"z": (-3, None)}):
        env = make("drone", state_bounds=bounds, render_mode="rgb_array")
        env.reset(seed=0)
        red, green, _ = env.render().astype(int).transpose(2, 0, 1)
        assert (red - green > 120).any() == (bounds is not None)
