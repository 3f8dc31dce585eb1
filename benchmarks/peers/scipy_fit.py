"""The heater's output-error fit by SciPy: `least_squares` over `solve_ivp`."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from testbeds.physical import ROOM, heater_rates

from gym_taskexp import Trajectory
from gym_taskexp.checks import Array


def fit_heater(
    run: Trajectory, start: Array, low: Array, high: Array, steps_each_sample: bool
) -> Array:
    """The three parameters, followed by the first state.

    The solver's own choice of steps is quick, but rough in the parameters. That needs wide
    differences, and still ends the fit early.
    """
    solver_options = {"first_step": 1.0, "max_step": 1.0} if steps_each_sample else {}
    difference_step = None if steps_each_sample else 0.03
    inputs = [*run.inputs.tolist(), [0.0]]
    times = np.arange(len(run) + 1.0)

    def output_errors(unknowns: Array) -> Array:
        theta = unknowns[:3].tolist()
        first_state = unknowns[3:]
        solution = solve_ivp(
            lambda t, x: heater_rates(x, inputs[int(t)], theta),
            times[[0, -1]],
            first_state,
            t_eval=times,
            **solver_options,
        )
        return solution.y[1] - run.states[:, 0]

    bounds = [*low, -np.inf, -np.inf], [*high, np.inf, np.inf]
    result = least_squares(
        output_errors, [*start, ROOM, ROOM], bounds=bounds, x_scale="jac", diff_step=difference_step
    )
    return result.x
