"""The paper's four comparisons, under its preset and under our defaults. It resumes if stopped."""

import argparse

from agents.cli.main import main

COMPARED = ["task_driven", "uniform", "gaussian"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="runs/paper")
parser.add_argument("--jobs", default="2")
parser.add_argument("--car-trials", default="100", help="each takes over a minute of one core")
arguments = parser.parse_args()


def compare(env, agents, trials, *flags, presets=("default", "paper")):
    command = ["train", "--env", env, "--agent", *agents, "--trials", trials, "--preset", *presets]
    if main([*command, *flags, "--jobs", arguments.jobs, "--out", f"{arguments.out}/{env}"]):
        raise SystemExit(1)


compare("drone", [*COMPARED, "cost_minimization"], "200", "--checkpoints", "14")
main(["evaluate", f"{arguments.out}/drone", "--target", "10"])

# The paper states power 10, and its authors ran 5.
compare("bump", COMPARED, "100", "--env-option", "power=[5,10]")
compare("bump", ["cost_minimization"], "100", "--env-option", "power=10", presets=["default"])
main(["evaluate", f"{arguments.out}/bump"])

compare("car", COMPARED, arguments.car_trials, "--checkpoints", "5")
compare("car", ["cost_minimization"], "5", "--checkpoints", "5", presets=["default"])
main(["evaluate", f"{arguments.out}/car"])
