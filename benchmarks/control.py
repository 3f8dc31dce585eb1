"""How well the controllers' Hessians predict, and what they and the controllers cost in time.

python benchmarks/control.py [PART ...]
"""

import pickle

import numpy as np
from common.command import print_row, run_parts
from common.timing import Stopwatch, cpu_seconds
from common.trials import FIRST_SEED, built_in_env
from testbeds.chains import linear_chain
from testbeds.room import heated_room

from gym_taskexp import LQR
from gym_taskexp.checks import Array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.evaluation.robustness import robustness
from gym_taskexp.models.base import Model

ERRORS_PER_SYSTEM = 3
MODELS = 64


def random_error(model: Model, share: float, rng: np.random.Generator) -> Array:
    """An error in each parameter of about `share` of its size, or of the mean size if it is 0."""
    sizes = np.abs(model.parameters)
    return rng.normal(0, share * np.where(sizes > 0, sizes, sizes.mean()))


def shifted(model: Model, error: Array) -> Model:
    return model._replace(parameters=model.parameters + error)


def hessians() -> None:
    """The excess costs of the controllers for θ ± δ, against the Hessian's prediction."""
    print_row("System", "Second difference of the excess / δᵀ𝓗δ", "Seconds for a design's 𝓗")
    for name, share in (("heaters", 0.01), ("tanks", 0.02), ("cartpole", 0.02), ("hills", 0.01)):
        scorer = built_in_env(name).scorer
        task = scorer.task
        rng = np.random.default_rng(FIRST_SEED)
        ratios = []
        for _ in range(ERRORS_PER_SYSTEM):
            error = random_error(scorer.model, share, rng)
            second_difference = 0.0
            for sign in (1, -1):
                controller = task.controller.optimise(
                    task, shifted(scorer.model, sign * error), rng
                )
                second_difference += scorer.score(controller).excess
            ratios.append(second_difference / (error @ scorer.hessian[0] @ error))
        seconds = cpu_seconds(task.controller.design_blocks, task, scorer.model, rng)
        print_row(name, ", ".join(f"{ratio:.2f}" for ratio in ratios), f"{seconds:.2g}")


def states() -> None:
    """The time of LQR's Hessian, with 3 states and with 30."""
    print_row("States", "Seconds for 𝓗")
    for count in (3, 30):
        env = linear_chain(count, power=1.0)
        model = env.scorer.model
        seconds = min(cpu_seconds(LQR().design_blocks, env.task, model, None) for _ in range(5))
        print_row(count, f"{seconds:.2g}")


def draws() -> None:
    """The time to find a controller for many draws of the model, and to judge one on them."""
    print_row("System", "Seconds: one model", f"Averaged over {MODELS}", f"Judged on {MODELS}")
    for name, share in (("drone", 0.01), ("heaters", 0.03), ("car", 0.003)):
        env = built_in_env(name)
        task = env.task
        truth = env.scorer.model
        rng = np.random.default_rng(FIRST_SEED)
        models = [truth]
        models += [shifted(truth, random_error(truth, share, rng)) for _ in range(MODELS - 1)]
        task.controller.optimise(task, truth, rng, effort=0.01)  # compiles

        with Stopwatch() as one_model:
            controller = task.controller.optimise(task, truth, rng)
        averaging = cpu_seconds(task.controller.averaged, task, models, rng)
        judging = cpu_seconds(robustness, task.controller, controller, models, rng)
        print_row(name, f"{one_model.seconds:.2g}", f"{averaging:.2g}", f"{judging:.2g}")


def time_of_calls(controller: Controller, steps: range, forecasts: Array | None) -> float:
    """In ms a call. With `forecasts`, each call is told the next of them, and a set point."""
    with Stopwatch() as watch:
        for h in steps:
            told = None
            if forecasts is not None:
                told = {"outside": forecasts[h % len(forecasts)], "target": 20.0 + h % 3}
            controller([20.0], h, told)
    return 1e3 * watch.seconds / len(steps)


def news() -> None:
    """The time of a call of LQR's controller in service, and what it keeps after many."""
    print_row("LQR", "Horizon", "ms a call", "With news at each", "kB: early", "Late")
    for options in ({}, {"steady": True, "offset_free": True}):
        for horizon in (144, 1440):
            task = heated_room(horizon, LQR(**options))
            controller = task.synthesise(task.belief.mean)
            forecasts = np.random.default_rng(FIRST_SEED).normal(5, 3, (7, horizon))

            time_of_calls(controller, range(horizon, horizon + 20), forecasts)  # compiles
            early = len(pickle.dumps(controller))
            quiet = time_of_calls(controller, range(horizon + 20, 20_000), None)
            told = time_of_calls(controller, range(20_000, 20_300), forecasts)
            sizes = early // 1000, len(pickle.dumps(controller)) // 1000
            print_row(", ".join(options) or "plain", horizon, f"{quiet:.2f}", f"{told:.2g}", *sizes)


if __name__ == "__main__":
    run_parts(__doc__, hessians, states, draws, news)
