"""do-mpc, an extended Kalman filter, and the cell's optimum, all on CasADi and IPOPT."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from testbeds.processes import CHARGES, OPEN_CIRCUIT, Process

from gym_taskexp import Task
from gym_taskexp.checks import Array

with warnings.catch_warnings(action="ignore"):  # of the optional parts that are not installed
    import do_mpc

warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi's, on NumPy's functions
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
PENALTY = 1e4


def stacked(values: Any) -> Any:
    return casadi.vertcat(*values)


class DoMpc:
    """Plans `horizon` steps on `rates(x, u, load)` for the task's cost, with soft state bounds.

    The cost reads one signal, `target`. The last state pays its cost at the nominal input.
    It keeps `margin` from each bound.
    """

    def __init__(
        self, task: Task, rates: Callable[..., Any], horizon: int, margin: float = 0.0
    ) -> None:
        model = do_mpc.model.Model("continuous")
        x = model.set_variable("_x", "x", (task.state_dim, 1))
        u = model.set_variable("_u", "u", (task.input_dim, 1))
        signals = types.SimpleNamespace(target=model.set_variable("_tvp", "target"))
        model.set_rhs("x", stacked(rates(x, u, model.set_variable("_tvp", "load"))))
        model.setup()

        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=horizon, t_step=task.dynamics.sample_time, nlpsol_opts=QUIET)
        mpc.set_objective(task.cost(x, task.limits.rest, d=signals), task.cost(x, u, d=signals))
        mpc.set_rterm(u=0.0)
        mpc.bounds["lower", "_u", "u"] = task.limits.low
        mpc.bounds["upper", "_u", "u"] = task.limits.high
        mpc.scaling["_u", "u"] = (task.limits.high - task.limits.low) / 2
        mpc.scaling["_x", "x"] = np.abs(task.start)
        for sign, side in zip((-1, 1), task.state_limits, strict=True):
            for i in np.flatnonzero(np.isfinite(side)).tolist():
                excess = sign * (x[i] - side[i]) + margin
                mpc.set_nl_cons(f"{i} {sign}", excess, 0.0, True, PENALTY)
        self._signals = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._signals)
        mpc.setup()
        mpc.x0 = np.array(task.start)
        mpc.u0 = task.limits.rest
        mpc.set_initial_guess()
        self._stages = horizon + 1

    def __call__(self, state: Array, targets: Array | float, load: float = 0.0) -> Array:
        signals = np.column_stack(np.broadcast_arrays(np.zeros(self._stages) + targets, load))
        self._signals.master = casadi.DM(signals.ravel())
        return self._mpc.make_step(state).ravel()


class ExtendedKalman:
    """Of [x, load], where the load is a random walk. The sensors read the states `measured`."""

    def __init__(
        self, task: Task, step: Callable[..., Any], measured: list[int], load_var: float
    ) -> None:
        state = casadi.SX.sym("state", task.state_dim + 1)
        u = casadi.SX.sym("u", task.input_dim)
        after = casadi.vertcat(step(state[:-1], u, state[-1]), state[-1])
        self._step = casadi.Function("step", [state, u], [after, casadi.jacobian(after, state)])
        self._noise = np.diag(np.append(task.known_noise, load_var))
        self._sensors = list(zip(measured, task.dynamics.known_sensor_noise, strict=True))
        self.mean = np.append(task.start, 0.0)
        self._covariance = self._noise.copy()

    def update(self, readings: Array) -> None:
        for (i, sensor_var), reading in zip(self._sensors, readings, strict=True):
            if not np.isnan(reading):
                gain = self._covariance[i] / (self._covariance[i, i] + sensor_var)
                self.mean = self.mean + gain * (reading - self.mean[i])
                self._covariance = self._covariance - np.outer(gain, self._covariance[i])

    def predict(self, applied: Array) -> None:
        mean, slopes = map(np.array, self._step(self.mean, applied))
        self.mean = mean.ravel()
        covariance = slopes @ self._covariance @ slopes.T + self._noise
        self._covariance = (covariance + covariance.T) / 2  # or an unstable model skews it


def cell_optimum(cell: Process, truth: Array) -> float:
    """The least cost of the true cell within its limits, without noise."""
    task = cell.task
    p = cell.named(truth)
    state = casadi.SX.sym("x", 4)
    current = casadi.SX.sym("u")
    open_circuit = casadi.pw_lin(state[0], casadi.DM(CHARGES), casadi.DM(OPEN_CIRCUIT))
    volts = casadi.Function("volts", [state, current], [open_circuit + state[1] + p.r0 * current])
    step = casadi.Function("step", [state, current], [cell.step(state, current, p, stacked)])

    problem = casadi.Opti()
    x = problem.variable(4, task.horizon + 1)
    u = problem.variable(1, task.horizon)
    problem.minimize(sum(task.cost(x[:, h], u[:, h]) for h in range(task.horizon)))
    problem.subject_to([x[:, 0] == task.start, x[:, 1:] == step(x[:, :-1], u)])
    problem.subject_to([problem.bounded(-20, u, 20), problem.bounded(0.02, x[0, :], 0.95)])
    problem.subject_to(x[2, :] <= 40)
    for ends in (x[:, :-1], x[:, 1:]):
        problem.subject_to(problem.bounded(3.0, volts(ends, u), 4.2))
    problem.set_initial(x, np.repeat(np.array(task.start)[:, None], task.horizon + 1, axis=1))
    problem.solver("ipopt", QUIET | {"ipopt.tol": 1e-6, "ipopt.max_iter": 300})
    return float(problem.solve_limited().value(problem.f))
