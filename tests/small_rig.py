"""y' = 0.9 y + 0.5 u + w, as a task of either kind, and its logs."""

import functools

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task, Trajectory

TRUTH = [0.9, 0.5, 0.0]


def features(x, u):
    return x[0], u[0], 1.0


def step(x, u, p):
    return (p.a * x[0] + p.b * u[0] + p.c,)


def cost(x, u):
    return (x[0] - 1) ** 2 + 0.01 * u[0] ** 2


@functools.cache
def task(kind="features", per_run=False, **changes):
    offset = Parameter(0.1, per_run=per_run)
    parameters = {"a": Parameter(0.5, 0, 2), "b": 1.0, "c": offset}
    model = GreyBox(step=step, sample_time=1.0, parameters=parameters)
    own = {"features": features} if kind == "features" else {"model": model}
    shared = {"cost": cost, "horizon": 40, "power": 1.0, "controller": LQR(), "bounds": (-4, 4)}
    return Task(states=["y"], inputs=["u"], **own, **shared | changes)


def simulate(seed=0, *, rows=300, hold=1, acting=lambda u: u, law=None, pole=0.9, offset=0.0):
    """Readings and logged inputs. `acting` maps those to what the rig felt."""
    rng = np.random.default_rng(seed)
    u, y = np.repeat(rng.uniform(-2, 2, rows), hold)[:rows], np.zeros(rows + 1)
    felt = acting(u.copy())
    for k in range(rows):
        if law:
            u[k] = felt[k] = law(y[k], u[k])
        y[k + 1] = pole * y[k] + 0.5 * felt[k] + offset + rng.normal(0, 0.05)
    return y, u


def logged(y, u, source="log.csv"):
    """To three decimals, under a header."""
    states, inputs = (np.round(signal, 3).reshape(len(signal), -1) for signal in (y, u))
    return Trajectory(states, inputs, source=source, lines=np.arange(len(y)) + 2)


def written(name, y, u):
    table = np.c_[range(len(y)), y, np.append(u, 0)]
    np.savetxt(name, table, "%.3f", ",", header="time,y,u", comments="")
    return name
