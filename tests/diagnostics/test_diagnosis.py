"""Each fault gets one warning, whose advice gives the truth and silences it."""

import math
import re

import numpy as np
import pytest
from conftest import cart_task, rng
from small_rig import TRUTH, logged, simulate, task

from agents import fit_logs
from agents.diagnostics import diagnose
from agents.estimation import prior_posterior
from gym_taskexp import Trajectory

both_kinds = pytest.mark.parametrize("kind", ["features", "model"])


def checked(own, run, robust=False):
    return diagnose(prior_posterior(own), [run], robust)


def assert_sound(found, truth=TRUTH):
    assert found.warnings == []
    assert found.posterior.mean.ravel() == pytest.approx(truth, abs=0.02)


def delayed(steps):
    return lambda u: np.interp(np.arange(len(u)) - steps, range(len(u)), u)


@both_kinds
def test_clean_logs_get_no_warning_and_a_robust_fit_leaves_them_alone(kind):
    for seed in range(3):
        for y, u in (
            simulate(seed),
            simulate(seed, hold=20),
            simulate(seed, pole=1.2, law=lambda y, dither: 0.3 * dither - y),
        ):
            found = checked(task(kind), logged(y, u), robust=True)
            assert found.warnings == found.repairs == []


def test_switching_inputs_and_real_pulses_are_no_faults():
    on_off = simulate(law=lambda _, u: float(u > 0))
    pulses = simulate(law=lambda _, u: 4.0 * (u > 1.9))
    hopping = simulate(pole=0.0, law=lambda _, u: 4 * math.pi * (u > 0))  # jumps of 2π
    for y, u in (on_off, pulses, hopping):
        assert checked(task(bounds=None), logged(y, u)).warnings == []


@both_kinds
@pytest.mark.parametrize(("steps", "hold"), [(1, 1), (12, 1), (12, 15)])
def test_dead_time(kind, steps, hold):
    run = logged(*simulate(hold=hold, acting=delayed(steps)))
    (line,) = checked(task(kind), run).warnings
    assert line.endswith(f"give Task(delay={steps})")
    if hold > 1:
        assert_sound(checked(task(kind, delay=steps), run))


@pytest.mark.parametrize("steps", [0, 2.5, 40])
def test_a_wrong_dead_time_is_corrected(steps):
    (line,) = checked(task(delay=12), logged(*simulate(acting=delayed(steps)))).warnings
    assert line.endswith(f"late, not 12: give Task(delay={steps})")


def test_a_filter_does_not_stumble_on_a_log_that_begins_within_the_dead_time():
    y, u = simulate(rows=400, acting=delayed(12))
    fit = fit_logs(task("model", delay=12), logged(y[100:], u[100:]))
    assert "the first 12 readings of each run are left out" in fit.warnings.pop()
    assert np.isnan(fit.runs[0].states).sum() == 12
    assert_sound(fit)
    assert np.sqrt(fit.noise_var + fit.sensor_var) == pytest.approx([0.05], rel=0.2)
    assert fit.validation.one_step == pytest.approx([0.05], rel=0.4)


def test_dead_time_is_found_in_a_long_log_that_is_mostly_idle():
    u = np.r_[np.zeros(9000), rng().uniform(-2, 2, 300)]
    y, _ = simulate(rows=len(u), acting=lambda _: delayed(6)(u))
    (line,) = checked(task(), logged(y, u)).warnings
    assert line.endswith("Task(delay=6)")


def test_late_answers_to_pulses_are_no_outliers():
    u = 4.0 * (np.arange(300) % 40 == 20)
    y, _ = simulate(acting=lambda _: delayed(3)(u))
    (line,) = checked(task(), logged(y, u)).warnings
    assert line.endswith("Task(delay=3)")


def test_each_input_has_its_own_dead_time():
    own = cart_task(
        features=lambda x, u: (x[0], u[0], u[1]),
        states=["y"],
        inputs=["p", "q"],
        cost=lambda x, u: x @ x + u @ u,
        noise_var=None,
    )
    other = np.repeat(rng(1).normal(size=60), 5)
    y, u = simulate(acting=lambda u: delayed(2)(u) + delayed(7)(other))
    (line,) = checked(own, logged(y, np.c_[u, other])).warnings
    assert line.endswith("p acts 2 steps late and q acts 7 steps late: give Task(delay=[2, 7])")


@both_kinds
def test_outliers_of_any_size_are_named_in_one_line(kind):
    y, u = simulate()
    y[[0, 50, 51]], y[123], u[200] = -999, y[123] + 0.9, 500
    (line,) = checked(task(kind), logged(y, u)).warnings
    assert re.match(r"5 outliers in y, u .* at log.csv, lines 2, 52-53, 125, 202: .*--robust", line)
    assert_sound(checked(task(kind), logged(y, u), robust=True))


def test_a_code_for_no_reading_may_be_frequent_or_last_long():
    for rows in (slice(100, 140), rng().random(301) < 0.1):
        y, u = simulate()
        y[rows] = -999
        found = checked(task(), logged(y, u), robust=True)
        assert np.array_equal(np.isnan(found.runs[0].states[:, 0]), y == -999)
        assert_sound(found)


def test_a_blip_in_a_held_input_is_blamed_and_not_the_reading_after_it():
    y, u = simulate(hold=20)
    u[110] = -math.copysign(2, u[110])
    assert re.match(r"1 outlier in u .* line 112:", *checked(task(), logged(y, u)).warnings)


def test_a_spike_hides_no_other_fault():
    y, u = simulate(acting=delayed(4))
    y[70] = -999
    spike, late = checked(task(), logged(y, u)).warnings
    assert "line 72:" in spike
    assert checked(task(), logged(y, u), robust=True).warnings == [late]
    assert late.endswith("Task(delay=4)")


@both_kinds
def test_inputs_beyond_their_bounds(kind):
    y, u = simulate(acting=lambda u: np.clip(4 * u, -4, 4))
    (line,) = checked(task(kind), logged(y, 4 * u)).warnings
    assert re.match(r"u is beyond its bounds \[-4, 4\].*--robust", line)
    assert_sound(checked(task(kind), logged(y, 4 * u), robust=True))


@pytest.mark.parametrize("robust", [False, True])
def test_an_input_that_bounds_pin_is_named_as_a_disturbance_and_never_clipped(robust):
    y, u = simulate(acting=lambda u: u + 5)
    found = checked(task(bounds=(4.99, 5.01)), logged(y, u + 5), robust)
    assert "Task(exogenous={'u': " in found.warnings.pop()
    assert_sound(found)
    y, u = simulate(law=lambda y, dither: 5.0)
    found = checked(task(bounds=(4.99, 5.01)), logged(y, u), robust)
    assert "Task(exogenous={'u': 5})" in found.warnings[0]


def test_bounds_that_the_rig_does_not_have_clip_nothing():
    y, u = simulate(acting=lambda u: 4 * u)
    found = checked(task(), logged(y, 4 * u), robust=True)
    assert "widen Task(bounds" in found.warnings.pop()
    assert_sound(found)


@both_kinds
def test_stuck_and_clipped_sensors(kind):
    y, u = simulate()
    stuck = np.where(np.abs(np.arange(301) - 115) <= 15, y[100], y)
    for readings, said in (
        (stuck, r"y is stuck .*lines 103-132"),
        (y.clip(-1.5), "y is clipped at -1.5,"),
    ):
        (line,) = checked(task(kind), logged(readings, u)).warnings
        assert re.match(said, line)
        assert_sound(checked(task(kind), logged(readings, u), robust=True))


def test_a_dead_sensor():
    y, u = simulate()
    (line,) = checked(task(), logged(0 * y + 3, u)).warnings
    assert line.startswith("y is stuck at 3 throughout log.csv")


@both_kinds
def test_jitter_and_pure_feedback_are_no_excitation(kind):
    y, u = simulate(acting=lambda u: 0 * u + 3)
    for run, said in (
        (logged(y, 3 + 0.02 * u), "not excited: u only jitters"),
        (
            logged(*simulate(pole=1.2, law=lambda y, _: -0.8 * y)),
            "not excited apart: u is pure feedback of y",
        ),
    ):
        found = checked(task(kind), run)
        assert [line[: len(said)] for line in found.warnings] == [said]
        assert "the fit takes the input as exactly that" in found.warnings[0]
        assert np.isinf(found.posterior.errors.flat[1])


def test_feedback_of_a_noisy_sensor_leaves_a_filter_with_no_small_errors():
    for seed in range(4):
        noise = rng(seed + 10).normal(0, 0.1, 301)
        readings = iter(noise)
        y, u = simulate(seed, law=lambda y, _, v=readings: 0.8 * (2 - y - next(v)))
        fit = fit_logs(task(sensor_var=None), logged(y + noise, u), validate=False)
        assert fit.warnings[0].startswith("not excited apart: u is pure feedback of y")
        assert np.isinf(fit.errors).all()
        assert fit.predicted_excess == np.inf


def test_a_small_dither_that_shows_is_excitation():
    found = checked(task(), logged(*simulate(rows=1000, law=lambda _, u: 3 + 0.03 * u)))
    assert found.warnings == []
    assert abs(found.posterior.mean[0, 1] - 0.5) < 3 * found.posterior.errors[0, 1] < 0.2


@both_kinds
@pytest.mark.parametrize(("period", "start", "scale"), [(2 * math.pi, -math.pi, 1), (360, 0, 40)])
def test_wrapping(kind, period, start, scale):
    y, u = simulate(pole=1.0, offset=0.1)
    run = logged((scale * y - start) % period + start, u)
    (line,) = checked(task(kind), run).warnings
    assert float(re.search(r"give Task\(angles=\{'y': ([\d.]+)\}\)", line)[1]) == pytest.approx(
        period
    )
    if scale == 1:
        found = checked(task(kind, angles=("y",)), run)
        assert found.warnings == found.posterior.fit_warnings  # an offset is known only modulo 2π
        assert found.posterior.mean.ravel() == pytest.approx([1.0, 0.5, 0.1], abs=0.02)


def test_sensor_noise_is_no_dead_time_and_a_filter_mends_it():
    for hold in (1, 20):
        y, u = simulate(hold=hold, rows=1000)
        run = logged(y + rng(1).normal(0, 0.4, 1001), u)
        lines = checked(task(), run).warnings
        assert lines[0].startswith("the residuals are correlated")
        assert all("Task(sensor_var=None)" in line for line in lines)
        assert_sound(checked(task(sensor_var=None), run))


def test_a_wrong_noise_level():
    (line,) = checked(task(noise_var=0.02), logged(*simulate())).warnings
    assert float(re.match(r"the residual variance of y is ([\d.]+),", line)[1]) == pytest.approx(
        0.0025, rel=0.2
    )


def test_any_log_is_diagnosed_without_an_error():
    for seed in range(40):
        draw = rng(seed)
        rows = int(draw.choice([1, 2, 5, 12, 40, 120]))
        y = draw.choice([0, 1, 1e6]) * draw.standard_cauchy(rows + 1).round(draw.integers(-1, 3))
        y[draw.random(rows + 1) < draw.choice([0, 0.3])] = np.nan
        u = draw.standard_cauchy((rows, 1)).round(draw.integers(-1, 3))
        runs = [Trajectory(y[:, None], u)] * int(draw.integers(1, 3))
        found = diagnose(prior_posterior(task(delay=12 * (seed % 2))), runs, seed % 3 == 0)
        assert np.isfinite(found.posterior.mean).all()
        assert not any("\n" in line for line in found.warnings)
