"""Physical models: error bars, speed beside SciPy and jax-sysid, and growth with size.

    python benchmarks/fitting.py [coverage] [peers] [growth]

HEATER_LOG names a measured log with the columns Time, T1 and Q1, in place of a simulated one.
JAX_PYTHON names the interpreter of an environment that has jax-sysid.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import FIRST_SEED, row, run_parts
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lsim
from simulated_rigs import RIGS, fitting_task, heater, last, record
from threadpoolctl import threadpool_limits

from agents.estimation import prior_posterior
from agents.estimation.starts import STARTS, start_points
from gym_taskexp import GreyBox, Parameter, Trajectory, read_logs

TRIALS, ROOM = 200, 22.2


def cpu(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def fitted(task, run):
    posterior = prior_posterior(task).updated(run)
    _ = posterior.errors
    return posterior


def coverage():
    row("Rig", "95% intervals that hold the truth", "Trials with a warning", "Seconds a fit")
    for name, rig in RIGS.items():
        task, held, warned, seconds = fitting_task(rig.model, rig.states, rig.start), [], 0, []
        for seed in range(FIRST_SEED, FIRST_SEED + TRIALS):
            posterior, taken = cpu(fitted, task, record(rig, np.random.default_rng(seed), 600))
            held.append(np.abs(posterior.mean - rig.truth) < 1.96 * posterior.errors)
            warned, seconds = warned + bool(posterior.troubles), [*seconds, taken]
        shares = zip(task.dynamics.parameter_names, np.mean(held, axis=0), strict=True)
        row(name, ", ".join(f"{n} {s:.1%}" for n, s in shares), warned, f"{np.median(seconds):.2f}")


def exact_run(values, inputs):
    gain, loss, lag, *first = values
    system = [[-loss, 0], [1 / lag, -1 / lag]], [[gain], [0]], [[0, 1]], [[0]]
    held = np.append(inputs, 0.0)
    return (
        ROOM + lsim(system, held, np.arange(len(held)), np.subtract(first, ROOM), interp=False)[1]
    )


def heater_log():
    if "HEATER_LOG" in os.environ:
        return read_logs(os.environ["HEATER_LOG"], ["T1"], ["Q1"], time="Time")[0]
    inputs = np.round(50 + 50 * np.sin(2 * np.pi * np.arange(900) / 300))
    readings = np.random.default_rng(0).normal(
        exact_run([0.005, 0.0065, 16, ROOM, ROOM], inputs), 0.1
    )
    return Trajectory(readings[:, None], inputs[:, None])


def by_scipy(run, starts, low, high, solver, diff_step):
    inputs, times = [*run.inputs.tolist(), [0.0]], np.arange(len(run) + 1.0)

    def errors(values):
        theta = values[:3].tolist()
        path = solve_ivp(
            lambda t, x: heater(x, inputs[int(t)], theta),
            times[[0, -1]], values[3:], t_eval=times, **solver,
        )  # fmt: skip
        return path.y[1] - run.states[:, 0]

    bounds = [*low, -np.inf, -np.inf], [*high, np.inf, np.inf]
    settings = {"bounds": bounds, "x_scale": "jac", "diff_step": diff_step}
    return [least_squares(errors, [*start, ROOM, ROOM], **settings).x for start in starts]


def peers():
    run, began = heater_log(), time.process_time()
    guesses = {
        "gain": Parameter(0.02, 0, 1),
        "loss": Parameter(0.02, 1e-4, 1),
        "lag": Parameter(10.0, 1, 500),
    }
    model = GreyBox(rates=heater, sample_time=1.0, measure=last, parameters=guesses)
    task = fitting_task(model, 2, ROOM, noise_var=0.0)
    fitted(task, run)
    first_call, dynamics = time.process_time() - began, task.dynamics
    starts = list(start_points(dynamics, dynamics.belief.mean, STARTS, 1.0))
    posterior, ours = min((cpu(fitted, task, run) for _ in range(5)), key=lambda pair: pair[1])

    def show(name, fits, seconds):
        gaps = [exact_run(values, run.inputs) - run.states[:, 0] for values in fits]
        error = min(np.sqrt(np.mean(gap**2)) for gap in gaps)
        row(name, f"{error:.5f}", f"{seconds:.3g}", f"{seconds / ours:.3g}")

    row("Fit", "Root-mean-square error", "Seconds", "/ ours, warm")
    own = [[*posterior.mean, *posterior.predictions([run], False)[0].free_states[0]]]
    show("Ours, warm", own, ours)
    show("Ours, first call", own, first_call)
    # Its own choice of steps is quick, but so rough in the parameters that the fit ends early.
    for name, *settings in (
        ("SciPy, solve_ivp's defaults", {}, 0.03),
        ("SciPy, a step a sample", {"first_step": 1.0, "max_step": 1.0}, None),
    ):
        show(name, *cpu(by_scipy, run, starts, dynamics.low, dynamics.high, *settings))
    if "JAX_PYTHON" in os.environ:
        with tempfile.TemporaryDirectory() as folder:
            given = {"readings": run.states, "inputs": run.inputs, "starts": starts, "room": ROOM}
            np.savez(path := Path(folder, "log.npz"), low=dynamics.low, high=dynamics.high, **given)
            command = [os.environ["JAX_PYTHON"], Path(__file__).with_name("jax_peer.py"), path]
            output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        fits, seconds = zip(*json.loads(output.splitlines()[-1]), strict=True)
        show("jax-sysid, first call, from the guess alone", fits[:1], seconds[0])
        show("jax-sysid, all starts", fits, sum(seconds))


def growth():
    rig = RIGS["heater"]
    task, before = fitting_task(rig.model, rig.states, rig.start), None
    row("Rows", "Seconds", "Growth")
    for rows in (600, 6_000, 60_000):
        runs = [record(rig, np.random.default_rng(seed), rows) for seed in range(3)]
        seconds = np.median([cpu(fitted, task, run)[1] for run in runs])
        row(f"{rows:,}", f"{seconds:.3g}", f"{seconds / before:.1f}" if before else "")
        before = seconds


if __name__ == "__main__":
    with threadpool_limits(1):
        run_parts(coverage, peers, growth)
