"""The tutorial's rig: two coupled zones of an oven, each with a heater.

`task` is all that `taskexp fit` and `taskexp design` need. The rest stands in for the hardware:

    python examples/oven.py next.csv run1.csv
"""

import sys

import numpy as np

from gym_taskexp import LQR, Task, TaskEnv


def features(x, u):
    return x[0], x[1], u[0], u[1], 1.0


def cost(x, u, h):
    target = 20.0 + min(h, 20)  # ramp the front zone up by 20 degrees, and hold it
    return (x[0] - target) ** 2 + 0.01 * (u[0] ** 2 + u[1] ** 2)


task = Task(
    features=features,
    cost=cost,
    states=["front", "back"],
    inputs=["heater1", "heater2"],
    feature_names=["front", "back", "heater1", "heater2", "1"],
    horizon=40,
    power=300.0,
    bounds=(0.0, 100.0),
    start=[20.0, 20.0],
    controller=LQR(),
)

env = TaskEnv(task, [[0.9, 0.06, 0.05, 0.0, 0.8], [0.06, 0.92, 0.0, 0.04, 0.4]], noise_var=0.09)


def run_rig(inputs_file, log_file, seed=None):
    """Apply the inputs in one file, and log the run in another."""
    inputs = np.loadtxt(inputs_file, delimiter=",", skiprows=1)[:, 1:]
    readings = [env.reset(seed=seed)[1]] + [env.step(u)[4] for u in inputs]
    states = [reading["state"] for reading in readings]
    applied = [reading["applied_action"] for reading in readings[1:]]
    table = np.column_stack([range(len(states)), states, [*applied, [0, 0]]])
    np.savetxt(log_file, table, "%.4f", ",", header="time,front,back,heater1,heater2", comments="")


if __name__ == "__main__":
    run_rig(*sys.argv[1:3], seed=sum(sys.argv[2].encode()))
