"""Fits of physical models: error bars, speed beside SciPy and jax-sysid, and growth with size.

    python benchmarks/fitting.py [PART ...]

HEATER_LOG names a measured log with the columns Time, T1 and Q1, in place of a simulated one.
RACE_CAR names the folder of the F1TENTH logs.
JAX_PYTHON names the interpreter of an environment that has jax-sysid.
"""

import dataclasses
import json
import os
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common.command import print_row, run_parts
from common.timing import Stopwatch, cpu_seconds
from common.trials import seeds
from peers.scipy_bicycle import fit_bicycle
from peers.scipy_fit import fit_heater
from scipy.signal import lsim
from testbeds.measured import bicycle_task, heater_log, race_car_logs
from testbeds.physical import RIGS, ROOM, Vector, fitting_task, heater_rates, last_state
from testbeds.stiff import HARD_RIGS

from agents import fit_logs
from agents.estimation import Posterior, prior_posterior
from agents.estimation.prediction_error.start_points import STARTS, near_starts
from gym_taskexp import GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array

TRIALS = 200
STEPS = 600
HARD_TRIALS = 25
HARD_STEPS = 60


def fit(task: Task, run: Trajectory) -> Posterior:
    posterior = prior_posterior(task).updated(run)
    _ = posterior.errors  # they are computed on first use, and belong in a fit's time
    return posterior


def coverage() -> None:
    """How often the 95% intervals hold the truth, on four simulated rigs."""
    print_coverage(RIGS, TRIALS, STEPS)


def stiff() -> None:
    """The same, on a stiff rig and on one whose friction sticks."""
    print_coverage(HARD_RIGS, HARD_TRIALS, HARD_STEPS)


def print_coverage(rigs: Mapping[str, Any], trials: int, steps: int) -> None:
    print_row("Rig", "95% intervals that hold the truth", "Trials with a warning", "Seconds a fit")
    for name, rig in rigs.items():
        task = rig.task()
        holds_truth = []
        seconds = []
        warned = 0
        for seed in seeds(trials):
            run = rig.record(np.random.default_rng(seed), steps)
            with Stopwatch() as watch:
                posterior = fit(task, run)
            seconds.append(watch.seconds)
            holds_truth.append(np.abs(posterior.mean - rig.truth) < 1.96 * posterior.errors)
            warned += bool(posterior.fit_warnings)
        shares = zip(task.dynamics.parameter_names, np.mean(holds_truth, axis=0), strict=True)
        coverages = ", ".join(f"{parameter} {share:.1%}" for parameter, share in shares)
        print_row(name, coverages, warned, f"{np.median(seconds):.2f}")


def exact_outputs(estimate: Vector, inputs: Array) -> Array:
    """The heater's noiseless readings, from its three parameters followed by its first state."""
    gain, loss, lag, *first_state = estimate
    state_space = [[-loss, 0], [1 / lag, -1 / lag]], [[gain], [0]], [[0, 1]], [[0]]
    inputs = np.append(inputs, 0.0)
    times = np.arange(len(inputs))
    _, rises, _ = lsim(state_space, inputs, times, np.subtract(first_state, ROOM), interp=False)
    return ROOM + rises


def simulated_heater_log() -> Trajectory:
    inputs = np.round(50 + 50 * np.sin(2 * np.pi * np.arange(900) / 300))
    outputs = exact_outputs([0.005, 0.0065, 16, ROOM, ROOM], inputs)
    readings = np.random.default_rng(0).normal(outputs, 0.1)
    return Trajectory(readings[:, None], inputs[:, None])


def output_error_task() -> Task:
    guesses = {
        "gain": Parameter(0.02, 0, 1),
        "loss": Parameter(0.02, 1e-4, 1),
        "lag": Parameter(10.0, 1, 500),
    }
    model = GreyBox(rates=heater_rates, sample_time=1.0, measure=last_state, parameters=guesses)
    return fitting_task(model, (ROOM, ROOM), noise_var=0.0)


def jax_fits(run: Trajectory, starts: Array, low: Array, high: Array) -> list[tuple[Vector, float]]:
    """For each start, jax-sysid's estimate and its CPU seconds."""
    program = Path(__file__).parent / "peers/jax_fit.py"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(
            path,
            readings=run.states,
            inputs=run.inputs,
            starts=starts,
            low=low,
            high=high,
            room=ROOM,
        )
        command = [os.environ["JAX_PYTHON"], program, path]
        output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peers() -> None:
    """An output-error fit of a heater by us, SciPy and jax-sysid, from the same starts."""
    run = heater_log() or simulated_heater_log()
    with Stopwatch() as first_call:
        task = output_error_task()
        posterior = fit(task, run)
    warm_seconds = min(cpu_seconds(fit, task, run) for _ in range(5))

    def report(name: str, estimates: Sequence[Vector], seconds: float) -> None:
        errors = [exact_outputs(estimate, run.inputs) - run.states[:, 0] for estimate in estimates]
        best_error = min(np.sqrt(np.mean(error**2)) for error in errors)
        print_row(name, f"{best_error:.5f}", f"{seconds:.3g}", f"{seconds / warm_seconds:.3g}")

    print_row("Fit", "Root-mean-square error", "Seconds", "/ ours, warm")
    (prediction,) = posterior.predictions([run], held_out=False)
    our_estimate = [*posterior.mean, *prediction.free_states[0]]
    report("Ours, warm", [our_estimate], warm_seconds)
    report("Ours, first call", [our_estimate], first_call.seconds)

    low, high = task.dynamics.low, task.dynamics.high
    starts = near_starts(task.dynamics, task.belief.mean, STARTS)
    for name, steps_each_sample in (("solve_ivp's defaults", False), ("a step a sample", True)):
        with Stopwatch() as watch:
            estimates = [fit_heater(run, start, low, high, steps_each_sample) for start in starts]
        report(f"SciPy, {name}", estimates, watch.seconds)

    if "JAX_PYTHON" in os.environ:
        estimates, seconds = zip(*jax_fits(run, starts, low, high), strict=True)
        report("jax-sysid, first call, from the guess alone", estimates[:1], seconds[0])
        report("jax-sysid, all starts", estimates, sum(seconds))


def race_car() -> None:
    """A whole `fit_logs` of each five runs of the race car, beside one fit by SciPy."""
    if (logs := race_car_logs()) is None:
        print("RACE_CAR is not set")
        return
    task = bicycle_task()
    fit_logs(task, logs[-1:], progress=False)  # which loads the kernels
    print_row("Runs", "Ours, seconds", "SciPy, seconds", "Ratio")
    for first in range(0, len(logs) - 4, 5):
        runs = logs[first : first + 5]
        ours = cpu_seconds(fit_logs, task, runs, progress=False)
        theirs = cpu_seconds(fit_bicycle, runs)
        print_row(
            f"{first + 1} to {first + 5}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"
        )


def unevenly_stamped(run: Trajectory, sample_time: float) -> Trajectory:
    """Each stamp is off by up to 2% of a step, so that no two intervals are the same."""
    jitter = np.random.default_rng(0).uniform(-0.02, 0.02, len(run.states))
    return dataclasses.replace(run, times=sample_time * (np.arange(len(jitter)) + jitter))


def growth() -> None:
    """The time of a whole `fit_logs`, as the log grows tenfold."""
    rig = RIGS["heater"]
    whole = rig.task()
    task = Task(model=whole.model, states=2, inputs=1, start=whole.start)  # with no controller
    fit_logs(task, rig.record(np.random.default_rng(0), 100), progress=False)
    print_row("Stamps", "Rows", "Seconds", "Growth")
    for stamps in ("even", "uneven"):
        previous = None
        for rows in (600, 6_000, 60_000):
            run = rig.record(np.random.default_rng(0), rows)
            if stamps == "uneven":
                run = unevenly_stamped(run, task.dynamics.sample_time)
            seconds = cpu_seconds(fit_logs, task, run, progress=False)
            ratio = f"{seconds / previous:.1f}" if previous else ""
            print_row(stamps, f"{rows:,}", f"{seconds:.3g}", ratio)
            previous = seconds


if __name__ == "__main__":
    run_parts(__doc__, coverage, stiff, peers, race_car, growth)
