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


@contextlib.contextmanager
def noting(found, controller_class):
    slow = [(Dispatcher, "compile"), (CFunc, "compile"), (controller_class, "design_blocks")]
    with contextlib.ExitStack() as stack:
        for owner, name in [*slow, (LevenbergMarquardt, "minimise"), (LeastSquares, "_solve")]:

            def noted(self, *arguments, work=getattr(owner, name), name=name):  # noqa: B008
                found.append(f"{name} of {self}")
                return work(self, *arguments)

            stack.enter_context(mock.patch.object(owner, name, noted))
        yield


def slow_work(system, options, name, episodes=3):
    """What `prepare` did, and what the steps did."""
    env, prepared, stepped = make_env(system, options), [], []
    agent = make_agent(name, env.unwrapped.task, 0)
    for episode in range(episodes):
        with noting(prepared, type(agent.task.controller)):
            agent.prepare()
        state, is_over = env.reset(seed=episode)[1]["state"], False
        while not is_over:
            with noting(stepped, type(agent.task.controller)):
                action = agent.ask(state)
            state = env.step(action)[4]["state"]
            with noting(stepped, type(agent.task.controller)):
                is_over = agent.tell(state)
    return prepared, stepped


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[1:] or CASES:
        prepared, stepped = slow_work(*CASES[case])
        print(case, len(prepared), stepped, sep=": ")
