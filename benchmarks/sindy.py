"""How well the adaptive estimator picks terms from a library, against PySINDy on the same logs.

    python benchmarks/sindy.py

It needs `pysindy`.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from common.command import print_row, run_parts
from common.trials import seeds
from testbeds.oscillators import OSCILLATORS, Oscillator

from agents.estimation import prior_posterior
from agents.estimation.shrinkage.spike_and_slab import persistence_matrix
from gym_taskexp import Task, Trajectory
from gym_taskexp.checks import Array

TRIALS = 20
NOISE = 0.01
DEFAULT_THRESHOLD = 0.1
THRESHOLDS = np.geomspace(0.003, 3, 16)

Method = str | float  # the name of one of ours, or a threshold of STLSQ


class Recovery(NamedTuple):
    """A method's median error in percent, and its mean numbers of false and of missed terms."""

    error: float
    false_terms: float
    missed_terms: float

    def __str__(self) -> str:
        return f"{self.error:.2f} ({self.false_terms:.1f}, {self.missed_terms:.1f})"


def fits(
    task: Task, runs: list[Trajectory], sample_time: float
) -> dict[Method, tuple[Array, Array]]:
    """For each method, its estimate of A, and which terms it selects."""
    from peers.stlsq import fit_stlsq

    null = persistence_matrix(task)
    adaptive = prior_posterior(task, "adaptive").updated(*runs)
    low, high = adaptive.intervals(0.9)  # they leave the null out if one side of it has 95%
    results: dict[Method, tuple[Array, Array]] = {
        "least squares": (adaptive.plain.mean, np.ones(null.shape, dtype=bool)),
        "adaptive": (adaptive.mean, (null < low) | (null > high)),
    }
    for threshold in (DEFAULT_THRESHOLD, *THRESHOLDS):
        estimate = fit_stlsq(task, runs, sample_time, threshold)
        results[threshold] = estimate, estimate != null
    return results


def recoveries(system: Oscillator, **noise: float) -> dict[Method, Recovery]:
    """Each method's error is that of its fitted step, on fresh runs without noise."""
    task = system.task()
    truth = system.true_matrix(task)
    rates = system.rate_matrix(task)
    is_term = rates != 0
    scores = defaultdict(list)
    for seed in seeds(TRIALS):
        rng = np.random.default_rng(seed)
        runs = system.record(task, rng, **noise)
        features = np.vstack([task.features_of(run) for run in system.record(task, rng)])
        step_size = np.linalg.norm(features @ (system.sample_time * rates).T)
        for method, (estimate, is_selected) in fits(task, runs, system.sample_time).items():
            error = 100 * np.linalg.norm(features @ (estimate - truth).T) / step_size
            false_terms = np.sum(is_selected & ~is_term)
            missed_terms = np.sum(is_term & ~is_selected)
            scores[method].append((error, false_terms, missed_terms))

    results = {}
    for method, trials in scores.items():
        errors, false_terms, missed_terms = np.transpose(trials)
        results[method] = Recovery(np.median(errors), false_terms.mean(), missed_terms.mean())
    return results


def terms() -> None:
    """Four systems, with noise in the process and in the sensors."""
    print_row("system", "noise", "least squares", "adaptive", "STLSQ at 0.1", "STLSQ at its best")
    noises = {"process": {"process_noise": NOISE}, "sensors": {"sensor_noise": NOISE}}
    for source, noise in noises.items():
        for name, system in OSCILLATORS.items():
            results = recoveries(system, **noise)
            best_threshold = THRESHOLDS[np.argmin([results[t].error for t in THRESHOLDS])]
            print_row(
                name,
                source,
                f"{results['least squares'].error:.2f}",
                results["adaptive"],
                results[DEFAULT_THRESHOLD],
                results[best_threshold],
            )


if __name__ == "__main__":
    run_parts(__doc__, terms)
