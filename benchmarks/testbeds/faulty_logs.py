"""Logs of the small rigs, clean or with one fault, each with the warning that it should get."""

from collections.abc import Callable

import numpy as np

from gym_taskexp import Trajectory
from testbeds.small_rigs import SmallRig, logged, record

# A log, and a pattern for the warning that it should get.
Sample = tuple[Trajectory, str]
Generator = np.random.Generator


def clean(drive: str, is_quantised: bool = False) -> Callable[[SmallRig, Generator], Sample]:
    def sample(rig: SmallRig, rng: Generator) -> Sample:
        y, u = record(rig, rng, drive, rows=int(rng.integers(100, 600)))
        if is_quantised:  # a filter allows for a coarse sensor, and least squares only a fine one
            step = 3 * rig.sensor or 0.5 * np.array(rig.noise)
            y = np.round(y / step) * step
        return logged(y, u), ""

    return sample


def step_test(rig: SmallRig, rng: Generator) -> Sample | None:
    """One step cannot tell two inputs apart, so rigs with two are left out."""
    if rig.inputs > 1:
        return None
    return logged(*record(rig, rng, "step")), ""


def white_or_held(rng: Generator) -> str:
    return str(rng.choice(["white", "held"]))


def late(drive: str) -> Callable[[SmallRig, Generator], Sample]:
    def sample(rig: SmallRig, rng: Generator) -> Sample:
        delay = int(rng.choice([1, 2, 3, 5, 8, 13, 25]))
        return logged(*record(rig, rng, drive, delay=delay)), rf"u0 acts {delay} steps? late: "

    return sample


def spikes(is_wild: bool) -> Callable[[SmallRig, Generator], Sample]:
    def sample(rig: SmallRig, rng: Generator) -> Sample:
        y, u = record(rig, rng, white_or_held(rng))
        rows = np.sort(rng.choice(np.arange(5, 295, 5), rng.integers(1, 6), replace=False))
        size = np.hypot(rig.noise[0], rig.sensor) * rng.uniform(15, 30, len(rows))
        y[rows, 0] = -999 if is_wild else y[rows, 0] + size * rng.choice([-1, 1], len(rows))
        return logged(y, u), rf"outlier.* lines? {', '.join(map(str, rows + 2))}: "

    return sample


def input_spikes(rig: SmallRig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    rows = np.sort(rng.choice(np.arange(5, 295, 5), rng.integers(1, 4), replace=False))
    u[rows, 0] = rig.bounds[1] * rng.choice([10, -100, 1000])
    return logged(y, u), rf"outliers? in u0.* lines? {', '.join(map(str, rows + 2))}: "


def overdriven(rig: SmallRig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng), overdrive=2.0)
    return logged(y, u), "is beyond its bounds.*clipped it"


def stuck(rig: SmallRig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    first = int(rng.integers(20, 260))
    y[first : first + rng.integers(10, 80), 0] = y[first, 0]
    return logged(y, u), rf"0 is stuck.* lines {first + 3}-|0 is clipped.* line {first + 2}\)"


def clipped(rig: SmallRig, rng: Generator) -> Sample:
    y, u = record(rig, rng, white_or_held(rng))
    y[:, 0] = y[:, 0].clip(max=np.quantile(y[:, 0], rng.uniform(0.7, 0.95)))
    return logged(y, u), "0 is clipped"


def jitter(rig: SmallRig, rng: Generator) -> Sample | None:
    """A physical model with no offset finds its gain from a steady input: that is no fault."""
    has_offset = rig.task.dynamics.size > 2 and (rig.task.features or not rig.period)
    return (logged(*record(rig, rng, "jitter")), "not excited: u0") if has_offset else None


def feedback(rig: SmallRig, rng: Generator) -> Sample | None:
    """Hidden states and nonlinear terms can be told from a static law, so those are left out."""
    y, u = record(rig, rng, "feedback")
    is_saturated = np.isin(u[:, 0], rig.bounds).any()
    if (rig.task.features is None and len(rig.start) > 1) or is_saturated:
        return None
    return logged(y, u), "not excited apart: u0 is pure feedback of x0"


def wrapping(rig: SmallRig, rng: Generator) -> Sample | None:
    y, u = record(rig, rng, white_or_held(rng))
    if not rig.period:
        return None
    start = rng.choice([0.0, -rig.period / 2])
    folded = (y[:, 0] - start) % rig.period + start
    has_wrapped = np.abs(np.diff(folded)).max() > rig.period / 2
    y[:, 0] = folded
    return (logged(y, u), rf"angles=.*0': {str(rig.period)[:5]}") if has_wrapped else None


# A kind's place in this table is part of its logs' seeds, so add new kinds at the end.
KINDS: dict[str, Callable[[SmallRig, Generator], Sample | None]] = {
    "clean, white": clean("white"),
    "clean, held": clean("held"),
    "clean, closed loop": clean("dithered"),
    "clean, white, quantised": clean("white", is_quantised=True),
    "clean, held, quantised": clean("held", is_quantised=True),
    "dead time, white": late("white"),
    "dead time, held": late("held"),
    "readings of -999": spikes(is_wild=True),
    "spikes of 15 to 30 σ": spikes(is_wild=False),
    "spikes in an input": input_spikes,
    "beyond bounds": overdriven,
    "stuck": stuck,
    "clipped": clipped,
    "jitter": jitter,
    "pure feedback": feedback,
    "wrapping": wrapping,
    "clean, one step": step_test,
}
