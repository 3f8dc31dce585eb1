"""PySINDy's sequentially thresholded least squares, on a task's own features."""

import warnings

import numpy as np
from pysindy import STLSQ

from agents.estimation.shrinkage.spike_and_slab import persistence_matrix
from gym_taskexp import Task, Trajectory
from gym_taskexp.checks import Array


def fit_stlsq(task: Task, runs: list[Trajectory], sample_time: float, threshold: float) -> Array:
    """The estimate of A. It is fitted to the rates, where the threshold is meant to apply."""
    features = np.vstack([task.features_of(run) for run in runs])
    rates = np.vstack([np.diff(run.states, axis=0) for run in runs]) / sample_time
    with warnings.catch_warnings(action="ignore"):  # of thresholds that leave no term
        coefficients = STLSQ(threshold).fit(features, rates).coef_
    return persistence_matrix(task) + sample_time * coefficients
