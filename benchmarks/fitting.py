"""Fits of physical models: error bars, speed beside SciPy and jax-sysid, and growth with size.

    python benchmarks/fitting.py [PART ...]

HEATER_LOG names a measured log with the columns Time, T1 and Q1, in place of a simulated one.
JAX_PYTHON names the interpreter of an environment that has jax-sysid.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from common.command import print_row, run_parts
from common.timing import Stopwatch, cpu_seconds
from common.trials import seeds
from peers.scipy_fit import fit_heater
from scipy.signal import lsim
from testbeds.measured import heater_log
from testbeds.physical import RIGS, ROOM, Vector, fitting_task, heater_rates, last_state

from agents.estimation import Posterior, prior_posterior
from agents.estimation.prediction_error.start_points import STARTS, near_starts
from gym_taskexp import GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array

TRIALS = 200
STEPS = 600


def fit(task: Task, run: Trajectory) -> Posterior:
    posterior = prior_posterior(task).updated(run)
    _ = posterior.errors  # they are computed on first use, and belong in a fit's time
    return posterior


def coverage() -> None:
    """How often the 95% intervals hold the truth, on four simulated rigs."""
    print_row("Rig", "95% intervals that hold the truth", "Trials with a warning", "Seconds a fit")
    for name, rig in RIGS.items():
        task = rig.task()
        holds_truth = []
        seconds = []
        warned = 0
        for seed in seeds(TRIALS):
            run = rig.record(np.random.default_rng(seed), STEPS)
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


def growth() -> None:
    """The time of a fit, as the log grows tenfold."""
    rig = RIGS["heater"]
    task = rig.task()
    previous = None
    print_row("Rows", "Seconds", "Growth")
    for rows in (600, 6_000, 60_000):
        runs = [rig.record(np.random.default_rng(seed), rows) for seed in range(3)]
        seconds = np.median([cpu_seconds(fit, task, run) for run in runs])
        print_row(f"{rows:,}", f"{seconds:.3g}", f"{seconds / previous:.1f}" if previous else "")
        previous = seconds


if __name__ == "__main__":
    run_parts(__doc__, coverage, peers, growth)
