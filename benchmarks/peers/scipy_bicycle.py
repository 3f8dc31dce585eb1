"""A kinematic bicycle's output-error fit by SciPy: one `least_squares` over a plain Python RK4."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from testbeds.measured import BICYCLE_GUESSES, RACE_CAR_SAMPLE_TIME, bicycle_rates

from gym_taskexp import Trajectory
from gym_taskexp.checks import Array


def fit_bicycle(runs: Sequence[Trajectory]) -> Array:
    """Each run starts from its first readings."""

    def output_errors(theta: Array) -> Array:
        errors = []
        for run in runs:
            state = run.states[0]
            for inputs, readings in zip(run.inputs, run.states[1:], strict=True):
                state = _runge_kutta_step(state, inputs, theta)
                errors.append(state - readings)
        return np.ravel(errors)

    guess, low, high = np.transpose([(p.guess, p.low, p.high) for p in BICYCLE_GUESSES.values()])
    return least_squares(output_errors, guess, bounds=(low, high)).x


def _runge_kutta_step(state: Array, inputs: Array, theta: Array) -> Array:
    h = RACE_CAR_SAMPLE_TIME
    k1 = np.array(bicycle_rates(state, inputs, theta))
    k2 = np.array(bicycle_rates(state + h / 2 * k1, inputs, theta))
    k3 = np.array(bicycle_rates(state + h / 2 * k2, inputs, theta))
    k4 = np.array(bicycle_rates(state + h * k3, inputs, theta))
    return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
