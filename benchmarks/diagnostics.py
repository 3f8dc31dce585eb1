"""How often `fit` warns of clean logs, how often it names each fault, and what the checks cost."""

import argparse
import itertools
import re
import time
from collections import Counter
from collections.abc import Callable

import numpy as np
from faulty_rigs import DEVELOPMENT, UNSEEN, Rig, logged, record

from agents.diagnostics import diagnose
from agents.estimation import prior_posterior
from gym_taskexp import Trajectory

# A log, and a pattern for the warning that it should get.
Sample = tuple[Trajectory, str]
Generator = np.random.Generator


def clean(drive: str, is_quantised: bool = False) -> Callable[[Rig, Generator], Sample]:
    def sample(rig: Rig, rng: Generator) -> Sample:
        y, u = record(rig, rng, drive, rows=int(rng.integers(100, 600)))
        if is_quantised:  # a filter allows for a coarse sensor, and least squares only a fine one
            step = 3 * rig.sensor or 0.5 * np.array(rig.noise)
            y = np.round(y / step) * step
        return logged(y, u), ""

    return sample


def step_test(rig: Rig, rng: Generator) -> Sample | None:
    """One step cannot tell two inputs apart, so rigs with two are left out."""
    if rig.inputs > 1:
        return None
    return logged(*record(rig, rng, "step")), ""


def white_or_held(rng: Generator) -> str:
    return str(rng.choice(["white", "held"]))


def late(drive: str) -> Callable[[Rig, Generator], Sample]:
    def sample(rig: Rig, rng: Generator) -> Sample:
        delay = int(rng.choice([1, 2, 3, 5, 8, 13, 25]))
        return logged(*record(rig, rng, drive, delay=delay)), rf"u0 acts {delay} steps? late: "

    return sample


def spikes(is_wild: bool) -> Callable[[Rig, Generator], Sample]:
    def sample(rig: Rig, rng: Generator) -> Sample:
        y, u = record(rig, rng, white_or_held(rng))
        rows = np.sort(rng.choice(np.arange(5, 295, 5), rng.integers(1, 6), replace=False))
        size = np.hypot(rig.noise[0], rig.sensor) * rng.uniform(15, 30, len(rows))
        y[rows, 0] = -999 if is_wild else y[rows, 0] + size * rng.choice([-1, 1], len(rows))
        return logged(y, u), rf"outlier.* lines? {', '.join(map(str, rows + 2))}: "

    return sample


def input_spikes(rig: Rig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    rows = np.sort(rng.choice(np.arange(5, 295, 5), rng.integers(1, 4), replace=False))
    u[rows, 0] = rig.bounds[1] * rng.choice([10, -100, 1000])
    return logged(y, u), rf"outliers? in u0.* lines? {', '.join(map(str, rows + 2))}: "


def overdriven(rig: Rig, rng: Generator) -> Sample:
    return logged(
        *record(rig, rng, white_or_held(rng), overdrive=2.0)
    ), "is beyond its bounds.*clipped it"


def stuck(rig: Rig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    first = int(rng.integers(20, 260))
    y[first : first + rng.integers(10, 80), 0] = y[first, 0]
    return logged(y, u), rf"0 is stuck.* lines {first + 3}-|0 is clipped.* line {first + 2}\)"


def clipped(rig: Rig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    y[:, 0] = y[:, 0].clip(max=np.quantile(y[:, 0], rng.uniform(0.7, 0.95)))
    return logged(y, u), "0 is clipped"


def jitter(rig: Rig, rng: Generator) -> Sample | None:
    """A physical model with no offset finds its gain from a steady input: that is no fault."""
    has_offset = rig.task.dynamics.size > 2 and (rig.task.features or not rig.period)
    return (logged(*record(rig, rng, "jitter")), "not excited: u0") if has_offset else None


def feedback(rig: Rig, rng: Generator) -> Sample | None:
    """Hidden states and nonlinear terms can be told from a static law, so those are left out."""
    y, u = record(rig, rng, "feedback")
    is_saturated = np.isin(u[:, 0], rig.bounds).any()
    if (rig.task.features is None and len(rig.start) > 1) or is_saturated:
        return None
    return logged(y, u), "not excited apart: u0 is pure feedback of x0"


def wrapping(rig: Rig, rng: Generator) -> Sample | None:
    y, u = record(rig, rng, white_or_held(rng))
    if not rig.period:
        return None
    start = rng.choice([0.0, -rig.period / 2])
    folded = (y[:, 0] - start) % rig.period + start
    has_wrapped = np.abs(np.diff(folded)).max() > rig.period / 2
    y[:, 0] = folded
    return (logged(y, u), rf"angles=.*0': {str(rig.period)[:5]}") if has_wrapped else None


KINDS: dict[str, Callable[[Rig, Generator], Sample | None]] = {
    "clean, white": clean("white"),
    "clean, held": clean("held"),
    "clean, closed loop": clean("dithered"),
    "clean, white, quantised": clean("white", True),
    "clean, held, quantised": clean("held", True),
    "dead time, white": late("white"),
    "dead time, held": late("held"),
    "readings of -999": spikes(True),
    "spikes of 15 to 30 σ": spikes(False),
    "spikes in an input": input_spikes,
    "beyond bounds": overdriven,
    "stuck": stuck,
    "clipped": clipped,
    "jitter": jitter,
    "pure feedback": feedback,
    "wrapping": wrapping,
    "clean, one step": step_test,
}


# "named": some warning has the right delay, lines or period. "alone": and there is no other.
# "robust": it advises a robust fit, which then has no warning.
COLUMNS = ("logs", "warned", "named", "alone", "robust")


def outcome(rig: Rig, run: Trajectory, pattern: str) -> tuple[dict[str, bool], list[str]]:
    """The columns that this log counts for, and its warnings."""
    lines = diagnose(prior_posterior(rig.task), [run]).warnings
    is_named = bool(pattern) and any(re.search(pattern, line) for line in lines)
    is_repaired = False
    if is_named and "--robust" in lines[0]:
        is_repaired = not diagnose(prior_posterior(rig.task), [run], robust=True).warnings
    counts = True, bool(lines), is_named, is_named and len(lines) == 1, is_repaired
    return dict(zip(COLUMNS, counts, strict=True)), lines


def rates(rigs: dict[str, Rig], seeds: range, only: str, is_verbose: bool) -> None:
    print(f"{'':26}" + "".join(f"{column:>8}" for column in COLUMNS))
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
            print(f"{kind:26}" + "".join(f"{totals[column]:8}" for column in COLUMNS), flush=True)


def costs() -> None:
    """CPU seconds on clean logs."""
    print(f"{'':10}{'rows':>9}{'fit':>9}{'checks':>9}")
    for name, sizes in (("oven", (10_000, 100_000)), ("heater", (3_000, 30_000))):
        rig = DEVELOPMENT[name]
        for rows in (300, *sizes):
            run = logged(*record(rig, np.random.default_rng(0), "held", rows=rows))
            start = time.process_time()
            posterior = prior_posterior(rig.task).updated(run)
            _ = posterior.fit_warnings, posterior.errors
            fit = time.process_time() - start
            diagnose(prior_posterior(rig.task), [run])
            checks = time.process_time() - start - 2 * fit
            if rows in sizes:  # the first is a warm-up
                print(f"{name:10}{rows:9,}{fit:9.3f}{checks:9.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", choices=("unseen", "development"), default="unseen")
    parser.add_argument("--seeds", type=int, nargs=2, default=(2000, 2008), metavar=("FROM", "TO"))
    parser.add_argument("--only", default="", help="a pattern for the kind of log and the rig")
    parser.add_argument("--verbose", action="store_true", help="show the wrong warnings")
    parser.add_argument("--costs", action="store_true", help="time the checks instead")
    given = parser.parse_args()
    if given.costs:
        costs()
    else:
        chosen = UNSEEN if given.rigs == "unseen" else DEVELOPMENT
        rates(chosen, range(*given.seeds), given.only, given.verbose)
