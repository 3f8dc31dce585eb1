"""Variants of the built-in drone.

Its A is 6 × 10. The columns are three positions, three velocities, three thrusts and a constant.
"""

import dataclasses
import functools

import numpy as np

from gym_taskexp import LQR, Task, TaskEnv, systems
from gym_taskexp.checks import Array

VELOCITIES = slice(3, 6)
THRUSTS = slice(6, 9)


def built_in_matrix() -> Array:
    return systems.load("drone").true_matrix.copy()


def fixed_variants() -> dict[str, Array]:
    """Three other matrices, by name."""
    drag = built_in_matrix()
    drag[VELOCITIES, VELOCITIES] = np.diag([0.9, 0.95, 0.85])
    coupling = built_in_matrix()
    coupling[3, 4] = 0.05
    coupling[4, 3] = -0.05
    coupling[3, 8] = 0.03
    coupling[5, 6] = 0.02
    unequal_thrust = built_in_matrix()
    unequal_thrust[VELOCITIES, THRUSTS] = np.diag([0.05, 0.2, 0.13])
    return {"drag": drag, "coupling": coupling, "unequal thrust": unequal_thrust}


def random_drone(kind: str | float, seed: int) -> TaskEnv:
    """`kind` is "built-in", "sparse", or the size of the normal noise on every entry of A."""
    rng = np.random.default_rng([seed, 1])
    matrix = built_in_matrix()
    if kind == "sparse":
        is_effect = matrix != np.eye(*matrix.shape)
        matrix[is_effect] *= rng.uniform(0.7, 1.3, is_effect.sum())
        drag = rng.uniform(0.01, 0.1, 3)
        has_drag = rng.random(3) < 0.5
        matrix[VELOCITIES, VELOCITIES] -= np.diag(drag * has_drag)
        accelerations = matrix[VELOCITIES, VELOCITIES.start : THRUSTS.stop]  # a view
        rows, columns = rng.choice(np.argwhere(accelerations == 0), 2, replace=False).T
        accelerations[rows, columns] = rng.choice([-1, 1], 2) * rng.uniform(0.01, 0.06, 2)
    elif kind != "built-in":
        matrix += kind * rng.standard_normal(matrix.shape)
    return TaskEnv(systems.load("drone").task, matrix)


def noisy_drone() -> TaskEnv:
    """The drone with 50 times the variance of process noise."""
    return TaskEnv(_noisy_task(), built_in_matrix())


@functools.cache
def _noisy_task() -> Task:
    return dataclasses.replace(systems.load("drone").task, noise_var=5.0)


def padded_drone(extra: int) -> TaskEnv:
    """The drone with `extra` more features, which the true system does not use."""
    directions = np.random.default_rng(0).normal(0, 0.3, (extra, 6))

    def features(x: Array, u: Array) -> Array:
        return np.concatenate((x, u, np.ones(1), np.sin(directions @ x)))

    task = dataclasses.replace(
        systems.load("drone").task,
        features=features,
        feature_names=(),
        controller=LQR(about=([0] * 6, [0] * 3)),
    )
    return TaskEnv(task, np.pad(built_in_matrix(), ((0, 0), (0, extra))))
