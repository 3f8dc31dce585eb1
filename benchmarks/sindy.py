"""Which terms of a library do the data support? Against PySINDy's STLSQ, on the same logs.

It needs `pip install pysindy`.
"""

import warnings

import numpy as np
from common import FIRST_SEED, row
from pysindy import STLSQ

from agents.estimation import prior_posterior
from agents.estimation.nulls import nulls
from gym_taskexp import ParametricLaw, Task, Trajectory, feature_library

TRIALS, RUNS, STEPS = 20, 5, 100
THRESHOLDS = np.geomspace(0.003, 3, 16)
# The library's options, the sample time, the sizes of start and input, and the rates' terms.
SYSTEMS = {
    "pendulum": (
        {"degree": 2, "waves": ["x0"]}, 0.05, 2.0, 3.0,
        [{"x1": 1}, {"sin(x0)": -9.81, "x1": -0.3, "u0": 2}],
    ),
    "Van der Pol": (
        {"degree": 3}, 0.05, 1.5, 2.0,
        [{"x1": 1}, {"x0": -1, "x1": 1.5, "x0^2*x1": -1.5, "u0": 1}],
    ),
    "Duffing": (
        {"degree": 3}, 0.02, 2.0, 5.0,
        [{"x1": 1}, {"x0": -1, "x1": -0.4, "x0^3": -0.2, "u0": 0.5}],
    ),
    "Lorenz": (
        {"degree": 3}, 0.005, 8.0, 20.0,
        [
            {"x0": -10, "x1": 10, "u0": 1},
            {"x0": 28, "x1": -1, "x0*x2": -1},
            {"x2": -8 / 3, "x0*x1": 1},
        ],
    ),
}  # fmt: skip


def cost(x, u):
    return x[0] ** 2


def law(x, gains):
    return gains[0]


def library_task(options, states, **more):
    library = feature_library(states, 1, **options)
    return Task(
        features=library, feature_names=library.names, cost=cost, states=states, inputs=1,
        horizon=STEPS, power=1.0, controller=ParametricLaw(law, [0], [1]), **more,
    )  # fmt: skip


def logs(task, matrix, start, push, noise, rng):
    """Euler's steps, with each input held for five. The noise is a share of the start's size."""
    states = np.empty((STEPS + 1, task.state_dim, RUNS))
    states[0] = start * rng.uniform(-1, 1, states.shape[1:])
    inputs = push * np.repeat(rng.standard_normal((STEPS // 5, 1, RUNS)), 5, axis=0)
    for step in range(STEPS):
        states[step + 1] = matrix @ task.batch_features(np.vstack([states[step], inputs[step]]))
        states[step + 1] += noise[0] * start * rng.standard_normal(states.shape[1:])
    states += noise[1] * start * rng.standard_normal(states.shape)
    return [Trajectory(states[:, :, k], inputs[:, :, k]) for k in range(RUNS)]


def stlsq(task, runs, step, threshold):
    """On the rates, where its thresholds are meant to apply."""
    features = np.vstack([task.features_of(run) for run in runs])
    rates = np.vstack([np.diff(run.states, axis=0) for run in runs]) / step
    with warnings.catch_warnings(action="ignore"):  # of thresholds that leave no term
        return nulls(task) + step * STLSQ(threshold).fit(features, rates).coef_


def fits(task, runs, step):
    """For each method, its estimate and the terms that it keeps."""
    null, adaptive = nulls(task), prior_posterior(task, "adaptive").updated(*runs)
    low, high = adaptive.intervals(0.9)  # it leaves the null out if one side has 95%
    found = {
        "least squares": (adaptive.plain.mean, null == null),
        "adaptive": (adaptive.mean, (null < low) | (null > high)),
    }
    estimates = {threshold: stlsq(task, runs, step, threshold) for threshold in (0.1, *THRESHOLDS)}
    return found | {key: (estimate, estimate != null) for key, estimate in estimates.items()}


def compare(name, noise):
    options, step, start, push, terms = SYSTEMS[name]
    task, scores = library_task(options, len(terms)), {}
    rates = np.array([[own.get(term, 0) for term in task.feature_names] for own in terms])
    matrix = nulls(task) + step * rates
    for trial in range(TRIALS):
        rng = np.random.default_rng(FIRST_SEED + trial)
        runs, fresh = (logs(task, matrix, start, push, level, rng) for level in (noise, (0, 0)))
        features = np.vstack([task.features_of(run) for run in fresh])
        for method, (estimate, kept) in fits(task, runs, step).items():
            error = np.linalg.norm(features @ (estimate - matrix).T)
            error *= 100 / np.linalg.norm(features @ (step * rates).T)
            wrong = np.sum(kept & (rates == 0)), np.sum(~kept & (rates != 0))
            scores.setdefault(method, []).append((error, *wrong))
    cells = {key: (np.median(each, 0)[0], *np.mean(each, 0)[1:]) for key, each in scores.items()}
    best = min((cells[threshold] for threshold in THRESHOLDS), key=lambda cell: cell[0])
    shown = (cells["adaptive"], cells[0.1], best)
    text = [f"{error:.2f} ({false:.1f}, {missed:.1f})" for error, false, missed in shown]
    row(name, "sensors" if noise[1] else "process", f"{cells['least squares'][0]:.2f}", *text)


if __name__ == "__main__":
    row("system", "noise", "least squares", "adaptive", "STLSQ at 0.1", "STLSQ at its best")
    for noise in ((0.01, 0), (0, 0.01)):
        for name in SYSTEMS:
            compare(name, noise)
