"""Logs with nothing wrong in them get no warning, and are fitted as they are."""

import functools

import numpy as np
import pytest
from conftest import rng
from scipy.signal import lfilter
from small_rig import task

from agents.diagnostics import diagnose
from agents.estimation import prior_posterior
from gym_taskexp import LQR, GreyBox, Parameter, Task, Trajectory

STEPS = np.arange(201)
DRIVES = {
    "step": 1.0 * (STEPS >= 20),
    "late step": 2.0 * (STEPS >= 194),
    "pulse": -2.5 * ((STEPS >= 20) & (STEPS < 120)),
    "blip": 4.0 * (STEPS == 60),
    "triangle": np.abs(STEPS % 80 - 40) / 20,
    "quantised sine": np.round(2 * np.sin(STEPS / 15)),
    "noise": rng(7).uniform(-2, 2, 201),
    "slow noise": lfilter([0.2], [1, -0.98], rng(8).normal(size=201)),
}


def checked(own, outputs, inputs):
    """The robust diagnosis, and whether it left the log as it was."""
    run = Trajectory(outputs.reshape(len(outputs), -1), inputs.reshape(len(inputs), -1)[:-1])
    found = diagnose(prior_posterior(own), [run], robust=True)
    (fitted,) = found.runs
    is_same = np.array_equal(fitted.states, run.states) and np.array_equal(
        fitted.inputs, run.inputs
    )
    return found, is_same


@pytest.mark.parametrize("drive", DRIVES)
def test_open_loop_tests_of_lags_integrators_and_static_rigs(drive):
    u = DRIVES[drive]
    for pole, gain in ((0.9, 0.1), (1.0, 0.05), (0.02, 0.98)):
        for noise in (1e-3, 1e-7, 0.0):
            y = lfilter([0, 1], [1, -pole], gain * u + rng().normal(0, noise, len(u)))
            found, is_same = checked(task(), y, u)
            assert (found.warnings, found.repairs, is_same) == ([], [], True), (pole, noise)
            assert found.posterior.mean[0] == pytest.approx([pole, gain, 0], abs=0.01)


def cell_step(x, u, p):
    return (p.pole * x[0] + p.gain * u[0],)


def cell_voltage(x, u, p):
    return (4.0 + x[0] + p.direct * u[0] + p.other * u[1],)


def cell_cost(x, u):
    return x[0] ** 2 + u[0] ** 2 + u[1] ** 2


@functools.cache
def cell():
    parameters = {
        "pole": Parameter(0.8, 0, 1),
        "gain": Parameter(0.02, -1, 1),
        "direct": Parameter(0.5, -50, 50),
        "other": Parameter(0.5, -50, 50),
    }
    model = GreyBox(step=cell_step, measure=cell_voltage, parameters=parameters, start_std=0)
    fixed = {"cost": cell_cost, "horizon": 20, "power": None, "controller": LQR()}
    return Task(model=model, states=1, inputs=2, bounds=(-10, 10), **fixed)


@pytest.mark.parametrize(
    ("drive", "direct", "lag", "noise"),
    [
        ("pulse", 1.0, 0, 1e-4),
        ("pulse", -20.0, 1, 1e-4),
        ("blip", 0.3, 0, 1e-6),
        ("triangle", -2.0, 1, 1e-3),
        ("noise", -2.0, 0, 1e-3),
        ("slow noise", -2.0, 1, 1e-4),
    ],
)
def test_direct_feedthrough_is_no_feedback(drive, direct, lag, noise):
    u = np.c_[DRIVES[drive], 1.0 * (STEPS % 60 > 40)]
    felt = np.vstack([np.zeros((lag, 2)), u])[: len(u)]
    y = 4 + lfilter([0, 0.01], [1, -0.9], u[:, 0]) + felt @ [direct, 1.0]
    found, is_same = checked(cell(), y + rng().normal(0, noise, len(y)), u)
    assert is_same
    assert not [line for line in found.warnings if "excited" in line or "wraps" in line]
    assert found.posterior.mean == pytest.approx([0.9, 0.01, direct, 1.0], rel=0.03)
    assert np.isfinite(found.posterior.errors).all()


@pytest.mark.parametrize("timing", ["reads, then acts", "acts, then reads"])
def test_feedback_is_still_found_beside_feedthrough(timing):
    u = np.c_[np.zeros(201), 1.0 * (STEPS % 60 > 40)]
    y = np.full(201, 4.0)
    state = 0.0
    noise = rng().normal(0, 0.01, 201)
    for k in STEPS[1:]:
        if timing == "acts, then reads":
            u[k, 0] = -0.6 * (y[k - 1] - 4)
            y[k] = 4 + state + u[k] @ [0.5, 1.0] + noise[k]
        else:
            y[k] = 4 + state + u[k - 1] @ [0.5, 1.0] + noise[k]
            u[k, 0] = -0.6 * (y[k] - 4)
        state = 0.9 * state + 0.05 * u[k, 0]
    found, is_same = checked(cell(), y, u)
    assert found.warnings[0].startswith("not excited apart: u0 is pure feedback of y0")
    assert is_same
    mistakes = np.abs(found.posterior.mean - [0.9, 0.05, 0.5, 1.0])
    assert (mistakes < 5 * found.posterior.errors).all()
