"""The heater's output-error fit by `jax-sysid`, which needs an environment of its own.

`fitting.py` runs this as a program, so it imports nothing of ours. It reads the log and the starts
from an .npz file, and prints each start's estimate and CPU seconds as JSON.
"""

import contextlib
import io
import json
import sys
import time
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax_sysid.models import Model


def step(x: Array, u: Array, parameters: list[Array]) -> Array:
    """One second of the heater by Runge-Kutta. Temperatures are rises above the room's."""
    gain, loss, lag = jnp.exp(parameters[0])  # in logarithms, as ours are

    def rates(x: Array) -> Array:
        return jnp.array([gain * u[0] - loss * x[0], (x[0] - x[1]) / lag])

    k1 = rates(x)
    k2 = rates(x + k1 / 2)
    k3 = rates(x + k2 / 2)
    k4 = rates(x + k3)
    return x + (k1 + 2 * k2 + 2 * k3 + k4) / 6


def sensor(x: Array, u: Array, parameters: list[Array]) -> Array:
    return x[1:]


def fit(problem: Mapping[str, np.ndarray], start: np.ndarray) -> tuple[list[float], float]:
    """The parameters followed by the first state, and the CPU seconds of the fit."""
    readings = problem["readings"]
    inputs = np.append(problem["inputs"], 0.0)[:, None]
    began = time.process_time()
    model = Model(2, 1, 1, state_fcn=step, output_fcn=sensor)
    model.init(params=[np.log(start)], x0=np.zeros(2))
    model.loss(rho_x0=0.0, rho_th=0.0)
    low = [np.log(np.maximum(problem["low"], 1e-9))]
    high = [np.log(np.maximum(problem["high"], 1e-9))]
    model.optimization(adam_epochs=0, lbfgs_epochs=500, params_min=low, params_max=high, iprint=-1)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model.fit(readings - problem["room"], inputs)
    first_state = np.ravel(model.x0) + problem["room"]
    estimate = [float(value) for value in (*np.exp(model.params[0]), *first_state)]
    return estimate, time.process_time() - began


if __name__ == "__main__":
    problem = np.load(sys.argv[1])
    print(json.dumps([fit(problem, start) for start in problem["starts"]]))
