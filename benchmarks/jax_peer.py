"""The heater's fit by `jax-sysid`, which needs an environment of its own. `fitting.py` runs this.

Reads the log and the starts from an .npz file, and prints the best values with the seconds taken.
"""

import contextlib
import io
import json
import sys
import time

import jax.numpy as jnp
import numpy as np
from jax_sysid.models import Model

given = np.load(sys.argv[1])
readings, inputs = given["readings"], np.append(given["inputs"], 0.0)[:, None]


def step(x, u, parameters):
    gain, loss, lag = jnp.exp(parameters[0])  # in logarithms, as ours are

    def rates(x):
        return jnp.array([gain * u[0] - loss * x[0], (x[0] - x[1]) / lag])

    k1 = rates(x)
    k2 = rates(x + k1 / 2)
    k3 = rates(x + k2 / 2)
    return x + (k1 + 2 * k2 + 2 * k3 + rates(x + k3)) / 6


def fit(start):
    began = time.process_time()
    model = Model(2, 1, 1, state_fcn=step, output_fcn=lambda x, u, parameters: x[1:])
    model.init(params=[np.log(start)], x0=np.zeros(2))
    model.loss(rho_x0=0.0, rho_th=0.0)
    low, high = ([np.log(np.maximum(given[side], 1e-9))] for side in ("low", "high"))
    model.optimization(adam_epochs=0, lbfgs_epochs=500, params_min=low, params_max=high, iprint=-1)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model.fit(readings - given["room"], inputs)
    values = [*np.exp(model.params[0]), *(np.ravel(model.x0) + given["room"])]
    return [float(value) for value in values], time.process_time() - began


print(json.dumps([fit(start) for start in given["starts"]]))
