"""How often `fit` warns of clean logs, how often it names each fault, and what the checks cost.

python benchmarks/diagnostics.py [--costs]
"""

import argparse
import itertools
import re
from collections import Counter

import numpy as np
from common.command import print_row
from common.timing import Stopwatch, cpu_seconds
from testbeds.faulty_logs import KINDS
from testbeds.small_rigs import DEVELOPMENT, UNSEEN, SmallRig, logged, record

from agents.diagnostics import diagnose
from agents.estimation import prior_posterior
from gym_taskexp import Trajectory

# "named": some warning has the right delay, lines or period. "alone": and there is no other.
# "robust": it advises a robust fit, which then has no warning.
COLUMNS = ("logs", "warned", "named", "alone", "robust")


def outcome(rig: SmallRig, run: Trajectory, pattern: str) -> tuple[dict[str, bool], list[str]]:
    """The columns that this log counts for, and its warnings."""
    lines = diagnose(prior_posterior(rig.task), [run]).warnings
    is_named = bool(pattern) and any(re.search(pattern, line) for line in lines)
    is_repaired = False
    if is_named and "--robust" in lines[0]:
        is_repaired = not diagnose(prior_posterior(rig.task), [run], robust=True).warnings
    counts = True, bool(lines), is_named, is_named and len(lines) == 1, is_repaired
    return dict(zip(COLUMNS, counts, strict=True)), lines


def rates(rigs: dict[str, SmallRig], seeds: range, only: str, is_verbose: bool) -> None:
    print_row("kind of log", *COLUMNS)
    for kind_index, (kind, make_sample) in enumerate(KINDS.items()):
        totals = Counter[str]()
        for (rig_index, (name, rig)), seed in itertools.product(enumerate(rigs.items()), seeds):
            if not re.search(only, f"{kind} {name}"):
                continue
            sample = make_sample(rig, np.random.default_rng([seed, kind_index, rig_index]))
            if sample is None:
                continue
            run, pattern = sample
            counts, lines = outcome(rig, run, pattern)
            totals.update({column: int(count) for column, count in counts.items()})
            is_right = counts["alone"] if pattern else not lines
            if is_verbose and not is_right:
                print(f"  {name} {seed} [{pattern}]", *(line[:170] for line in lines), sep="\n    ")
        if totals:
            print_row(kind, *(totals[column] for column in COLUMNS))


def costs() -> None:
    """CPU seconds on clean logs."""
    print_row("rig", "rows", "fit", "checks")
    for name, sizes in (("oven", (10_000, 100_000)), ("heater", (3_000, 30_000))):
        rig = DEVELOPMENT[name]
        for rows in (300, *sizes):
            run = logged(*record(rig, np.random.default_rng(0), "held", rows=rows))
            with Stopwatch() as fitting:
                posterior = prior_posterior(rig.task).updated(run)
                _ = posterior.fit_warnings, posterior.errors  # computed on first use
            fit_and_checks = cpu_seconds(diagnose, prior_posterior(rig.task), [run])
            checks = fit_and_checks - fitting.seconds
            if rows in sizes:  # the first is a warm-up
                print_row(name, f"{rows:,}", f"{fitting.seconds:.3f}", f"{checks:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rigs", choices=("unseen", "development"), default="unseen")
    parser.add_argument("--seeds", type=int, nargs=2, default=(2000, 2008), metavar=("FROM", "TO"))
    parser.add_argument("--only", default="", help="a pattern for the kind of log and the rig")
    parser.add_argument("--verbose", action="store_true", help="show the wrong warnings")
    parser.add_argument("--costs", action="store_true", help="time the checks instead")
    arguments = parser.parse_args()
    if arguments.costs:
        costs()
    else:
        chosen = UNSEEN if arguments.rigs == "unseen" else DEVELOPMENT
        rates(chosen, range(*arguments.seeds), arguments.only, arguments.verbose)
