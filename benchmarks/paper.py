"""The paper's comparisons, under its preset and under our defaults. It resumes if stopped.

python benchmarks/paper.py [--car-trials N] [--jobs N] [--out FOLDER]
"""

import argparse
import sys

from agents.cli.main import main as taskexp

AGENTS = "--agent task_driven uniform gaussian"
BOTH_PRESETS = "--preset default paper"
COST_MINIMIZATION = "--agent cost_minimization --preset default"


def compare(out: str, jobs: str, car_trials: str) -> None:
    def train(system: str, flags: str) -> None:
        folder = f"{out}/{system}"
        if taskexp(["train", "--env", system, *flags.split(), "--jobs", jobs, "--out", folder]):
            sys.exit(1)

    train("drone", f"{AGENTS} cost_minimization {BOTH_PRESETS} --trials 200 --checkpoints 14")
    taskexp(["evaluate", f"{out}/drone", "--target", "10"])

    # The paper states power 10, and its authors ran 5.
    train("bump", f"{AGENTS} {BOTH_PRESETS} --trials 100 --env-option power=[5,10]")
    train("bump", f"{COST_MINIMIZATION} --trials 100 --env-option power=10")
    taskexp(["evaluate", f"{out}/bump"])

    train("car", f"{AGENTS} {BOTH_PRESETS} --trials {car_trials} --checkpoints 5")
    train("car", f"{COST_MINIMIZATION} --trials 5 --checkpoints 5")
    taskexp(["evaluate", f"{out}/car"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", default="runs/paper", help="the folder for the results")
    parser.add_argument("--jobs", default="2", help="the number of workers")
    parser.add_argument("--car-trials", default="100", help="each takes over a minute of one core")
    arguments = parser.parse_args()
    compare(arguments.out, arguments.jobs, arguments.car_trials)
