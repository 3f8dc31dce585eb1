"""The controllers' Hessians: how well they predict, and how their time grows.

python benchmarks/control.py [hessians] [states] [draws]
"""

import time

import numpy as np
from common import FIRST_SEED, row, run_parts

from agents.lookup.environments import make_env
from gym_taskexp import LQR, Task
from gym_taskexp.control.evaluation.robustness import outlook
from gym_taskexp.task import Model


def seconds(function, *arguments, repeats=1):
    """The result, and the least CPU time."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - began)
    return result, min(times)


def nearby(model, share, rng):
    """Each parameter off by about `share` of its size, or of the mean size if it is zero."""
    sizes = np.abs(model.parameters)
    return rng.normal(0, share * np.where(sizes > 0, sizes, sizes.mean()))


def hessians():
    row("System", "Second difference of the excess / δᵀ𝓗δ", "Seconds for a design's 𝓗")
    for name, share in (("heaters", 0.01), ("tanks", 0.02), ("cartpole", 0.02), ("hills", 0.01)):
        scorer, rng = make_env(name, {}).unwrapped.scorer, np.random.default_rng(FIRST_SEED)
        task, model, ratios = scorer.task, scorer.model, []
        for _ in range(3):
            shift = nearby(model, share, rng)
            wrong = (model._replace(parameters=model.parameters + s) for s in (shift, -shift))
            bend = sum(scorer.score(task.controller.optimise(task, m, rng)).excess for m in wrong)
            ratios.append(bend / (shift @ scorer.hessian[0] @ shift))
        taken = seconds(task.controller.design_blocks, task, model, rng)[1]
        row(name, ", ".join(f"{ratio:.2f}" for ratio in ratios), f"{taken:.2g}")


def states():
    row("States", "Seconds for 𝓗")
    for count in (3, 30):
        task = Task(
            features=lambda x, u: np.concatenate((x, u)),
            cost=lambda x, u: np.sum(x * x) + np.sum(u * u),
            states=count, inputs=2, horizon=50, power=1.0, noise_var=0.1, controller=LQR(),
        )  # fmt: skip
        chain = 0.7 * np.eye(count) + 0.2 * np.eye(count, k=-1)
        model = Model(np.hstack([chain, np.eye(count, 2)]), np.full(count, 0.1))
        row(count, f"{seconds(LQR().design_blocks, task, model, None, repeats=5)[1]:.2g}")


def draws():
    row("System", "Seconds: one model", "Averaged over 64", "Judged on 64")
    for name, share in (("drone", 0.01), ("heaters", 0.03), ("car", 0.003)):
        scorer, rng = make_env(name, {}).unwrapped.scorer, np.random.default_rng(FIRST_SEED)
        task, model, family = scorer.task, scorer.model, scorer.task.controller
        models = [model] + [
            model._replace(parameters=model.parameters + nearby(model, share, rng))
            for _ in range(63)
        ]
        family.optimise(task, model, rng, 0.01)  # compiles
        controller, one = seconds(family.optimise, task, model, rng)
        averaged = seconds(family.averaged, task, models, rng)[1]
        judged = seconds(outlook, family, controller, models, rng)[1]
        row(name, *(f"{value:.2g}" for value in (one, averaged, judged)))


if __name__ == "__main__":
    run_parts(hessians, states, draws)
