"""Prints the slow work that `ask` and `tell` do after `prepare`. Run it in a fresh process."""

import contextlib
import sys
import warnings
from unittest import mock

from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher

from agents import make_agent
from agents.estimation.least_squares import LeastSquares
from agents.estimation.prediction_error.levenberg_marquardt import LevenbergMarquardt
from agents.lookup.environments import make_env

CASES = {
    "features": ("drone", {"horizon": 12}, "task_driven"),
    "shooting": ("car", {"horizon": 30}, "cost_minimization"),
    "sharp": ("bump", {"horizon": 30}, "d_optimal"),
    "limits": ("drone", {"horizon": 12, "max_change": 2.0, "state_bounds": (-30, 30)}, "uniform"),
    "sensors": ("bump", {"horizon": 16, "sensor_var": 0.01}, "d_optimal"),
    "physical": ("cartpole", {"horizon": 20, "state_bounds": None}, "d_optimal"),
    "physical limits": ("heaters", {"horizon": 20, "max_change": 30}, "task_driven"),
}


def recorded(method, calls):
    def record_and_call(self, *arguments, **keywords):
        calls.append(f"{method.__name__} of {self}")
        return method(self, *arguments, **keywords)

    return record_and_call


@contextlib.contextmanager
def recording(calls, controller_class):
    """Note in `calls` each compilation, Hessian and fit."""
    slow_methods = [
        (Dispatcher, "compile"),
        (CFunc, "compile"),
        (controller_class, "design_blocks"),
        (LevenbergMarquardt, "minimise"),
        (LeastSquares, "_solve"),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name in slow_methods:
            replacement = recorded(getattr(owner, name), calls)
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield


def slow_work(system, options, name, episodes=3):
    """What `prepare` did, and what the steps did."""
    env = make_env(system, options)
    agent = make_agent(name, env.unwrapped.task, 0)
    controller_class = type(agent.task.controller)
    prepared = []
    stepped = []
    for episode in range(episodes):
        with recording(prepared, controller_class):
            agent.prepare()
        state = env.reset(seed=episode)[1]["state"]
        is_over = False
        while not is_over:
            with recording(stepped, controller_class):
                action = agent.ask(state)
            state = env.step(action)[4]["state"]
            with recording(stepped, controller_class):
                is_over = agent.tell(state)
    return prepared, stepped


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[1:] or CASES:
        prepared, stepped = slow_work(*CASES[case])
        print(case, len(prepared), stepped, sep=": ")
