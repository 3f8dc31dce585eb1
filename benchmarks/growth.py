"""How the time to fit a physical model, and to design its next run, grows with its size.

python benchmarks/growth.py
"""

import warnings
from collections.abc import Callable

from common.command import print_row, run_parts
from common.timing import cpu_seconds
from common.trials import FIRST_SEED, explored
from testbeds.chains import saturating_chain

from agents import design_experiment, fit_logs

RUNS = 3
SMALL = {"parameters": 3, "states": 1, "horizon": 100}


def seconds_at(sizes: dict[str, int], function: Callable[..., object]) -> float:
    env = saturating_chain(**sizes)
    logs = explored(env, "gaussian", FIRST_SEED, RUNS).runs
    return cpu_seconds(function, env.task, logs, seed=0)


def growth() -> None:
    """Ten times the parameters, the states and the horizon."""
    print_row("ten times the", "command", "seconds before", "seconds after", "ratio")
    for function in (fit_logs, design_experiment):
        seconds_at(SMALL, function)  # loads the kernels
        for name, size in SMALL.items():
            before = seconds_at(SMALL, function)
            after = seconds_at(SMALL | {name: 10 * size}, function)
            ratio = after / before
            print_row(name, function.__name__, f"{before:.2f}", f"{after:.2f}", f"{ratio:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, growth)
