"""Measures each run's sample time, and chooses one for all the runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun

# As shares of the sample time:
JITTER = 0.5  # a step further off than this is nearer to a lost or an extra sample
RATE_TOLERANCE = 0.01  # how far a run's mean step may be from the common one
SAME_RATE = 0.001  # how far it may be from the requested one, and still be called that
DRIFT = 0.1  # how far the mean step of a stretch may be from the run's

STRETCH_STEPS = 25
MAX_IRREGULAR_SHARE = 0.25
FEW_GAPS = 5  # so many irregular steps are gaps, whatever their share of a short run
RATE_STEPS = 5  # in a row; fewer irregular steps may be lost rows
MIN_RATE_SHARE = 0.1  # of a run's rows or its time
MAX_LISTED_RATES = 4


@dataclass(frozen=True)
class RunSampling:
    """How one run was sampled.

    Attributes:
        source: The run's name.
        step: The mean of its regular steps.
        tolerance: How far another sample time may be from `step` and still be the same.
        count: The number of regular steps.
        is_even: Whether most of its steps are regular, and those don't drift.
        has_several_rates: Whether it also has stretches at another step.
        short_step: The 10th percentile of all steps.
        long_step: The 90th percentile.
    """

    source: str
    step: float
    tolerance: float
    count: int
    is_even: bool
    has_several_rates: bool
    short_step: float
    long_step: float

    @property
    def finest_step(self) -> float:
        """The shortest step that the run has the data for."""
        return self.step if self.is_even else self.long_step

    def runs_at(self, sample_time: float) -> bool:
        has_one_rate = self.is_even and not self.has_several_rates
        return has_one_rate and abs(self.step - sample_time) <= self.tolerance


def measure_sampling(run: LoggedRun) -> RunSampling | None:
    """None if no two neighbouring rows have times."""
    if run.times is None:
        return None
    steps = np.diff(run.times)
    steps = steps[steps > 0]
    if len(steps) == 0:
        return None
    median, long_step = np.quantile(steps, [0.5, 0.9], method="lower")
    regular = steps[is_regular(steps, median)]
    step = float(regular.mean())

    stretch_count = len(regular) // STRETCH_STEPS
    stretches = regular[: stretch_count * STRETCH_STEPS].reshape(-1, STRETCH_STEPS)
    drifts = (abs(stretches.mean(axis=1) - step) > DRIFT * step).any()
    scatters = len(steps) - len(regular) > max(MAX_IRREGULAR_SHARE * len(steps), FEW_GAPS)
    # Jitter moves only the ends of a run, so it matters less the longer the run is.
    jitter_error = float(np.ptp(regular)) / len(regular)
    return RunSampling(
        source=run.source,
        step=step,
        tolerance=RATE_TOLERANCE * step + jitter_error,
        count=len(regular),
        is_even=not (drifts or scatters),
        has_several_rates=has_several_rates(run.times),
        short_step=np.quantile(steps, 0.1),
        long_step=long_step,
    )


def choose_sample_time(
    samplings: Sequence[RunSampling | None], request: ReadRequest
) -> float | None:
    """The requested sample time if the runs have the data for it, or else the one they share."""
    requested = request.sample_time
    measured = [sampling for sampling in samplings if sampling is not None]
    if not measured:
        return requested
    slowest = max(measured, key=lambda sampling: sampling.finest_step)
    advice = f"set {option('sample_time')} to {slowest.finest_step:.3g} or more"
    if requested is None:
        other = "set keep_times=True" if request.keep_times is None else "give the model rates"
        return _common_sample_time(measured, f"{advice} to resample, or {other}")
    if requested < (1 - DRIFT) * slowest.finest_step:
        raise InputError(
            f"{slowest.source} is sampled every {slowest.finest_step:.3g}, so resampling to "
            f"{requested:g} would invent data: {advice}"
        )
    return requested


def has_several_rates(times: Array) -> bool:
    """Whether much of a run is in stretches at another step than its usual one."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if len(steps) < RATE_STEPS:
        return False
    is_other = ~is_regular(steps, np.quantile(steps, 0.5, method="lower"))
    window = np.ones(RATE_STEPS)
    begins_stretch = np.convolve(is_other, window, "valid") == RATE_STEPS
    is_in_stretch = np.convolve(begins_stretch, window) > 0
    shares = is_in_stretch.mean(), steps[is_in_stretch].sum() / steps.sum()
    return bool(max(shares) > MIN_RATE_SHARE)


def is_regular(steps: Array, sample_time: float) -> Mask:
    # Rounded stamps put steps on the very edge, where the last bit must not decide.
    return abs(steps - sample_time) <= (JITTER + 1e-4) * sample_time


def _common_sample_time(samplings: Sequence[RunSampling], advice: str) -> float:
    for sampling in samplings:
        if not sampling.is_even:
            raise InputError(
                f"{sampling.source}: the sample time varies from {sampling.short_step:.3g} to "
                f"{sampling.long_step:.3g}: {advice}"
            )
    fast = min(samplings, key=lambda sampling: sampling.step + sampling.tolerance)
    slow = max(samplings, key=lambda sampling: sampling.step - sampling.tolerance)
    if slow.step - fast.step > slow.tolerance + fast.tolerance:
        raise InputError(f"the runs have different sample times, {_examples(samplings)}: {advice}")
    steps = [sampling.step for sampling in samplings]
    counts = [sampling.count for sampling in samplings]
    # Rounding gives 0.025 for times that were written in steps of 0.025.
    return float(f"{np.average(steps, weights=counts):.6g}")


def _examples(samplings: Sequence[RunSampling]) -> str:
    """One run for each sample time, from the fastest to the slowest."""
    ordered = sorted(samplings, key=lambda sampling: sampling.step)
    sources = {f"{sampling.step:.3g}": sampling.source for sampling in ordered}
    examples = [f"{step} in {source}" for step, source in sources.items()]
    if len(examples) > MAX_LISTED_RATES:
        examples = [*examples[: MAX_LISTED_RATES - 1], "…", examples[-1]]
    return "; ".join(examples)
