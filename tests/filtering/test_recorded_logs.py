"""The likelihood of a log as it was recorded, against SciPy's integrator and a plain filter."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from gym_taskexp import GreyBox, InputError, Parameter, Task, Trajectory
from gym_taskexp.filtering.exponential import Exponentials, exponentiate
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Model

SAMPLE_TIME = 0.5
NOISE = np.array([0.04, 0.01])
SENSOR_NOISE = 0.09
SENSOR = np.array([0.0, 1.0])
UNEVEN = np.cumsum([3, 0.2, 0.5, 0, 0.1, 4.0, 0.3, 0.3, 0, 0.7, 0.05, 2.5, 0.5])
CLOCKS = {"uneven": UNEVEN, "slow": 0.51 * np.arange(13), "even": 0.5 * np.arange(13)}


def rates(x, u, p, d):
    return p.loss * (d.outside - x[0]) + u[0], (x[0] - x[1]) / p.lag


def measure(x, u, p, d):
    return (x[1] + 0.5 * u[0] + 0.2 * d.outside,)


def room(**changes):
    parameters = {"loss": 0.3, "lag": 2.0, "late": Parameter(1.0, 0, 4)}
    box = GreyBox(
        rates=rates, measure=measure, sample_time=SAMPLE_TIME, parameters=parameters, start_std=0.5
    )
    return Task(model=box, states=2, inputs=["heat"], exogenous={"outside": 5.0}, **changes)


def random_run(times, seed=0):
    readings, heat, outside = np.random.default_rng(seed).normal(size=(3, len(times), 1))
    heat[2] = heat[1]  # so that the rows of a pair are cleanly before and after the jump
    heat[7] = heat[6]
    logged = {"outside": 5 * outside[:, 0]}
    return Trajectory(readings, heat[:-1], exogenous=logged, times=times, last_input=heat[-1])


def plain_cost(run, theta, interpolate, delay):
    """A Kalman filter whose mean SciPy integrates, between the times at which anything jumps."""
    loss, lag, _ = theta
    times = run.times
    heat = np.append(run.inputs, run.last_input)
    outside = run.exogenous["outside"]
    late = delay * SAMPLE_TIME

    def signal(name, values, t, within):
        row = np.searchsorted(times, within, side="right") - 1
        if row < 0:
            return 0.0
        if name not in interpolate:
            return values[row]
        return np.interp(t, times[row : row + 2], values[row : row + 2])

    def slope(t, x, within):
        u = signal("heat", heat, t - late, within - late)
        return loss * (signal("outside", outside, t, within) - x[0]) + u, (x[0] - x[1]) / lag

    x = np.zeros(2)
    covariance = 0.25 * np.eye(2)
    cost = 0.0
    for row, now in enumerate(times):
        felt = signal("heat", heat, now - late, now - late) if delay else heat[row]
        error = run.states[row, 0] - (x[1] + 0.5 * felt + 0.2 * outside[row])
        variance = covariance[1, 1] + SENSOR_NOISE
        cost += (error**2 / variance + np.log(variance)) / 2
        gain = covariance @ SENSOR / variance
        x = x + gain * error
        covariance = covariance - np.outer(gain, gain) * variance
        end = times[min(row + 1, len(times) - 1)]
        for span in itertools.pairwise(np.unique(np.append(times, times + late).clip(now, end))):
            x = solve_ivp(slope, span, x, args=[np.mean(span)], rtol=1e-9, atol=1e-11).y[:, -1]
        transition = expm((end - now) * np.array([[-loss, 0], [1 / lag, -1 / lag]]))
        added = np.diag(NOISE) * (end - now) / SAMPLE_TIME
        covariance = transition @ covariance @ transition.T + added
    return cost


def likelihood_at(task, runs, theta, is_affine=False):
    likelihood = Likelihood(task.dynamics, runs, theta, reads_new_input=True, is_affine=is_affine)
    return likelihood, likelihood.values(Model(theta, NOISE, SENSOR_NOISE))


@pytest.mark.parametrize(
    ("clock", "interpolate", "delay"),
    [
        ("uneven", (), 0),
        ("uneven", ("heat", "outside"), 0),
        ("uneven", ("outside",), 1.37),
        ("uneven", ("heat",), "late"),
        ("slow", (), "late"),
        ("even", ("heat",), 2.3),
        ("even", (), 2),
    ],
)
def test_the_cost_and_its_slopes_are_those_of_a_plain_filter(clock, interpolate, delay):
    task = room(interpolate=interpolate, delay=delay)
    runs = [random_run(CLOCKS[clock], seed) for seed in (0, 1)]
    theta = np.array([0.4, 1.5, 2.63])

    def expected(theta, run=runs[1]):
        return plain_cost(run, theta, interpolate, theta[2] if delay == "late" else delay)

    costs = [expected(theta, run) for run in runs]
    direction = np.array([0.1, 0.3, 1.0])
    slope = (expected(theta + 1e-4 * direction) - expected(theta - 1e-4 * direction)) / 2e-4
    for is_affine, tolerance in ((True, 1e-7), (False, 1e-4)):
        likelihood, values = likelihood_at(task, runs, theta, is_affine)
        terms = likelihood.terms(values, np.arange(3))
        np.testing.assert_allclose(terms.cost, costs, rtol=tolerance)
        gradient = terms.gradient[1] / likelihood.units(values)[1, :3]
        assert gradient @ direction == pytest.approx(slope, rel=3e-3)


def test_the_short_cut_is_exact_for_stiff_equations():
    run = random_run(UNEVEN)
    costs = [
        likelihood.terms(values).cost.item()
        for lag in (1e-6, 1e-12)
        for likelihood, values in [likelihood_at(room(), [run], np.array([0.4, lag, 0]), True)]
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


@pytest.mark.parametrize("size", [1e-9, 0.2, 30.0])
def test_the_exponential_and_its_integrals_are_scipys(size):
    exponent = size * (np.random.default_rng(0).normal(size=(3, 3)) - 2 * np.eye(3))
    matrices = Exponentials(*np.tile(exponent[:, :, None], (5, 1, 1, 2)))
    exponentiate(matrices)
    generator = np.eye(9, k=3)
    generator[:3, :3] = exponent
    found = np.hstack([np.eye(3) + matrices.growth[..., 1], *(m[..., 1] for m in matrices[2:4])])
    np.testing.assert_allclose(found, expm(generator)[:3], rtol=1e-8, atol=1e-12)


def readings_that_count(run, **changes):
    likelihood = Likelihood(room(**changes).dynamics, [run], np.ones(3))
    return np.flatnonzero(~np.isnan(likelihood.stacked.outputs)).tolist()


def test_a_reading_that_is_written_twice_or_is_half_new_counts_once():
    run = random_run(UNEVEN)
    assert len(readings_that_count(run)) == 13
    run.states[3] = run.states[2]
    run.inputs[7] = run.inputs[8]
    assert readings_that_count(run) == [0, 1, 3, 4, 5, 6, 8, 9, 10, 11, 12]


def test_the_last_reading_needs_the_last_input_if_that_is_interpolated():
    run = dataclasses.replace(random_run(UNEVEN), last_input=None)
    assert readings_that_count(run)[-1] == 12
    assert readings_that_count(run, interpolate=["heat"])[-1] == 11


def test_a_first_state_is_guessed_under_the_runs_own_input_and_signal():
    run = dataclasses.replace(random_run(UNEVEN), first_step=1)
    likelihood, values = likelihood_at(room(), [run], np.ones(3))
    expected = run.states[0, 0] - 0.5 * run.inputs[0, 0] - 0.2 * run.exogenous["outside"][0]
    assert values[0, likelihood.layout.first_state][1] == pytest.approx(expected)


def test_only_a_discrete_model_asks_for_an_even_clock():
    run = random_run(UNEVEN)
    room().check_fits(run)
    room().check_fits(dataclasses.replace(run, times=None, sample_time=7.0))
    discrete = Task(features=lambda x, u: (x[0], u[0]), states=1, inputs=1)
    discrete.check_fits(random_run(CLOCKS["slow"]))
    with pytest.raises(InputError, match=r"step 1: a step of 0\.2 among steps of 0\.4.*with rates"):
        discrete.check_fits(run)
