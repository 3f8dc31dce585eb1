import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
from conftest import ROOT, explored, make
from physical import GUESSES, HEATER, LAW, heater_box, heater_run, linear_heater, task_of
from scipy.optimize import least_squares

from agents import make_agent
from agents.estimation import prior_posterior
from gym_taskexp import GreyBox, InputError, Parameter, Task, Trajectory, read_logs
from gym_taskexp.models.rollout import replay
from gym_taskexp.trajectory import part

DATA = ROOT.parent / "shared" / "data"
needs_logs = pytest.mark.skipif(not DATA.is_dir(), reason="the measured logs are absent")


def fitted(task, *runs):
    return prior_posterior(task).updated(*runs)


def assert_near(posterior, truth):
    assert (np.abs(posterior.mean - truth) < 3.5 * posterior.errors).all()
    assert (posterior.errors < 0.2 * np.abs(truth)).all()


def scalar_run(seed, step, inputs, noise=0.05, sensor=0.0, start=0.0):
    rng, states = np.random.default_rng(seed), [start]
    for u in inputs:
        states.append(step(states[-1], u) + noise * rng.normal())
    return Trajectory(rng.normal(states, sensor)[:, None], np.array(inputs)[:, None])


def first_order(x, u, p):
    return (p.a * x[0] + p.b * u[0],)


def linear(x, u):
    return x[0], u[0]


def scalar_task(step=first_order, box=None, parameters=None, **changes):
    parameters = parameters or {"a": 0.4, "b": 1.5}
    return task_of(GreyBox(step=step, parameters=parameters, **box or {}), states=1, **changes)


WHITE = np.random.default_rng(9).normal(size=400)
PLAIN = scalar_run(0, lambda x, u: 0.9 * x + 0.5 * u, WHITE)


def test_features_written_as_a_greybox_give_least_squares():
    design = np.hstack([PLAIN.states[:-1], PLAIN.inputs])
    estimate, squares = np.linalg.lstsq(design, PLAIN.states[1:, 0])[:2]
    posterior, noise = fitted(scalar_task(box={"sensor_var": 0.0}), PLAIN), squares / 398
    np.testing.assert_allclose(posterior.mean, estimate, rtol=1e-6)
    np.testing.assert_allclose(posterior.noise_var, noise, rtol=1e-3)
    np.testing.assert_allclose(
        posterior.covariance(), noise * np.linalg.inv(design.T @ design), rtol=1e-2
    )


def test_a_prior_gives_the_bayesian_linear_regression():
    priors = {"a": Parameter(0.8, std=0.002), "b": Parameter(0.5, std=0)}
    task = scalar_task(box={"sensor_var": 0.0}, parameters=priors, noise_var=0.0025)
    x, y = PLAIN.states[:-1, 0], PLAIN.states[1:, 0] - 0.5 * WHITE
    precision = x @ x / 0.0025 + 0.002**-2
    posterior = fitted(task, PLAIN)
    np.testing.assert_allclose(
        posterior.mean, [(x @ y / 0.0025 + 0.8 / 0.002**2) / precision, 0.5], 1e-6
    )
    np.testing.assert_allclose(posterior.errors, [precision**-0.5, 0], rtol=1e-4)


def test_without_process_noise_the_fit_is_output_error():
    run = heater_run(0, 150, noise=0.0)

    def errors(values):
        (transition, push), states = linear_heater(values[:3]), [values[3:]]
        for u in run.inputs:
            states.append(transition @ states[-1] + push @ u)
        return np.array(states)[:, 1] - run.states[:, 0]

    expected = least_squares(errors, [*HEATER, 3, 1], x_scale="jac").x[:3]
    np.testing.assert_allclose(
        fitted(task_of(heater_box(), noise_var=0.0), run).mean, expected, 1e-4
    )


def test_intervals_hold_the_truth_with_a_hidden_state_and_missing_readings():
    task, scores = task_of(heater_box()), []
    for seed in range(10):
        run = heater_run(seed, 600)
        run.states[np.random.default_rng(seed).random(601) < 0.2] = np.nan
        posterior = fitted(task, run)
        scores.append((posterior.mean - HEATER) / posterior.errors)
        assert not posterior.fit_warnings
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_noisy_sensors_declared_on_features_remove_the_bias_of_least_squares():
    run = scalar_run(1, lambda x, u: 0.9 * x + 0.5 * u, WHITE, sensor=0.5)
    settings = {"states": 1, "inputs": 1, "horizon": 9, "power": 1.0, "controller": LAW}
    task = Task(features=linear, cost=lambda x, u: x[0] ** 2, **settings)
    assert fitted(task, run).mean[0, 0] < 0.8
    assert_near(fitted(dataclasses.replace(task, sensor_var=None), run), [[0.9, 0.5]])


@pytest.mark.parametrize("hold", [1, 15])
def test_an_unknown_dead_time_is_found(hold):
    box = heater_box(parameters=GUESSES | {"late": Parameter(2, 0, 20)})
    run = heater_run(3, 400, noise=0.005, sensor=0.01, hold=hold, delay=11)
    assert_near(fitted(task_of(box, delay="late"), run), [*HEATER, 11])


def with_offset(x, u, p):
    return (x[1] + p.room,)


def test_each_run_gets_its_own_parameter_and_a_held_out_run_shows_only_its_opening():
    box = heater_box(
        measure=with_offset, parameters=GUESSES | {"room": Parameter(20, per_run=True)}
    )
    runs = [heater_run(seed, noise=0.0) for seed in range(3)]
    runs = [
        Trajectory(run.states + room, run.inputs)
        for run, room in zip(runs, (18, 25, 22), strict=True)
    ]
    posterior = fitted(task_of(box, noise_var=0.0), *runs[:2])
    values, errors = posterior.per_run["room"]
    assert (np.abs(values - [18, 25]) < 3.5 * errors).all()
    assert errors.max() < 0.1
    altered = Trajectory(runs[2].states + 5.0 * (np.arange(301) >= 50)[:, None], runs[2].inputs)
    honest, tempted = (posterior.predictions([run], True)[0].free_run for run in (runs[2], altered))
    assert (honest == tempted).all()
    assert np.abs(honest - runs[2].states).mean() < 0.5


def felt(x, u, p):
    return (x[0] + p.d * u[0],)


@pytest.mark.parametrize("shift", [0, 1], ids=["the row's input", "the input still held"])
def test_a_sensor_that_feels_the_input_is_fitted_whichever_the_logger_read_first(shift):
    task = scalar_task(box={"measure": felt}, parameters={"a": 0.4, "b": 1.5, "d": 0.1})
    through = np.concatenate([np.zeros(shift), WHITE, np.zeros(1 - shift)])
    posterior = fitted(task, Trajectory(PLAIN.states + 0.7 * through[:, None], PLAIN.inputs))
    assert_near(posterior, [0.9, 0.5, 0.7])
    assert ("of the row before" if shift else "on its own row") in posterior.remarks[-1]


def test_a_declared_angle_may_wrap():
    run = scalar_run(2, lambda x, u: x + 40 * u, WHITE + 0.3, noise=1.0, sensor=1.0)
    task = scalar_task(parameters={"a": Parameter(1, std=0), "b": 15.0}, angles={"x0": 360})
    wrapped = fitted(task, Trajectory(run.states % 360, run.inputs))
    np.testing.assert_allclose(wrapped.mean, fitted(task, run).mean, rtol=1e-4)
    assert wrapped.mean[1] == pytest.approx(40, abs=0.3)


def redundant(x, u, p):
    return (p.a * x[0] + p.force * u[0] / p.mass + 0 * p.idle,)


def test_parameters_that_move_together_are_named_in_one_line_and_the_rest_stand():
    guesses = {"a": 0.4, "force": Parameter(3, 0), "mass": Parameter(2, 0), "idle": 1.0}
    posterior = fitted(scalar_task(redundant, parameters=guesses), PLAIN)
    (line,) = posterior.fit_warnings
    assert "cannot tell apart force, mass," in line
    assert "nothing of idle" in line
    assert np.isinf(posterior.errors).tolist() == [False, True, True, True]
    assert posterior.errors[0] == pytest.approx(fitted(scalar_task(), PLAIN).errors[0], rel=0.01)
    _, force, mass, _ = posterior.mean
    ratio = np.array([0, 1 / mass, -force / mass**2, 0])
    excess = posterior.uncertainty.predicted_excess
    assert excess(np.outer(ratio, ratio)[None], posterior.covariates) < 1e-4
    assert excess(np.diag([0, 0, 1.0, 0])[None], posterior.covariates) == math.inf


def test_an_estimate_on_its_bound_is_reported():
    posterior = fitted(scalar_task(parameters={"a": Parameter(0.4, 0, 0.8), "b": 1.5}), PLAIN)
    assert posterior.mean[0] == 0.8
    assert "a is on its upper bound" in posterior.fit_warnings[0]


def wavy(x, u, p):
    return (0.5 * x[0] + math.sin(p.a * u[0]) + p.b,)


def test_several_starts_find_a_narrow_peak_and_say_that_they_disagree():
    run = scalar_run(0, lambda x, u: 0.5 * x + math.sin(2 * u) + 1, 3 * WHITE[:150])
    posterior = fitted(scalar_task(wavy, parameters={"a": Parameter(5, 0, 20), "b": 0.3}), run)
    assert_near(posterior, [2, 1])
    assert "starts disagree" in posterior.fit_warnings[0]


def fragile(x, u, p):
    return (math.sqrt(p.a) * x[0] + math.log(p.b) * u[0],)


def test_equations_with_no_value_at_the_guess_do_not_end_the_fit():
    guesses = {"a": Parameter(40.0, -50, 50), "b": Parameter(-0.5, -5, 5)}
    assert_near(fitted(scalar_task(fragile, parameters=guesses), PLAIN), [0.81, math.exp(0.5)])
    hopeless = scalar_task(fragile, parameters={"a": 1.0, "b": Parameter(-1, -5, -0.1)})
    with pytest.raises(InputError, match="NaN or inf"):
        _ = fitted(hopeless, PLAIN).mean


def test_an_unstable_plant_is_fitted_under_feedback():
    rng, x, readings, inputs = np.random.default_rng(0), 0.0, [], []
    for dither in WHITE:
        readings.append([x + 0.05 * rng.normal()])
        inputs.append([dither - 1.5 * readings[-1][0]])
        x = 1.2 * x + 0.5 * inputs[-1][0] + 0.05 * rng.normal()
    assert_near(fitted(scalar_task(), Trajectory(readings, inputs[:-1])), [1.2, 0.5])


def test_long_data_are_searched_on_excerpts_and_fitted_on_all_rows():
    run = scalar_run(0, lambda x, u: 0.9 * x + 0.5 * u, np.tile(WHITE, 20))
    expected = np.linalg.lstsq(np.hstack([run.states[:-1], run.inputs]), run.states[1:, 0])[0]
    np.testing.assert_allclose(fitted(scalar_task(box={"sensor_var": 0}), run).mean, expected, 1e-6)


def test_a_restored_posterior_goes_on_as_the_saved_one_whatever_was_asked_of_either():
    prior = saved = prior_posterior(scalar_task())
    runs = [scalar_run(k, lambda x, u: 0.9 * x + 0.5 * u, WHITE[k : k + 12]) for k in range(15)]
    for count, run in enumerate(runs[:-1], 1):
        saved = saved.updated(run)
        pair = saved, prior.restored(saved.arrays(), runs[:count], saved.count)
        if count > 10:
            first, second = (p.updated(runs[-1]) for p in pair)
            assert (first.mean == second.mean).all()
            assert (pair[0].rough.covariates == pair[1].rough.covariates).all()
            assert (first.rough.covariates == second.rough.covariates).all()


def swing(x, u, p):
    return x[1], p.gain * u[0] - p.gravity * math.sin(x[0]) - p.drag * x[1]


@needs_logs
def test_the_measured_pendulums_gravity_is_that_of_its_half_metre_arm():
    found = []
    for name in ("pd_sysid", "energy_shaping"):
        runs = read_logs(
            DATA / f"pendulum/{name}.csv", ["position", "velocity"], ["torque"], time="time"
        )
        guesses = {"gravity": 9.0, "drag": 1.0, "gain": 10.0}
        box = GreyBox(rates=swing, sample_time=runs[0].sample_time, parameters=guesses)
        found.append(fitted(task_of(box), *runs).mean[0])
    assert found[0] == pytest.approx(found[1], rel=0.05)
    assert found[0] == pytest.approx(9.81 / 0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore:the starts disagree")
def test_hills_that_each_have_basins_of_their_own_are_all_found():
    env = make("hills")
    for seed in (2, 5):
        agent = make_agent("gaussian", env.unwrapped.task, seed)
        agent.observe(explored("gaussian", env, 85, seed).runs)
        np.testing.assert_allclose(agent.fit(), [-5, 0, 5, 0, 0, -5, 0, 5], atol=0.4)


@needs_logs
def test_the_measured_heater_runs_free_within_a_degree_on_another_log():
    sine, step = (
        read_logs(DATA / f"tclab/tclab_{name}.csv", ["T1"], ["Q1"], time="Time")[0]
        for name in ("sine_test_5min_period", "step_test")
    )
    guesses = {"gain": (0.02, 0, 1), "loss": (0.02, 1e-4, 1), "lag": (10.0, 1, 500)}
    box = heater_box(parameters={name: Parameter(*given) for name, given in guesses.items()})
    task = task_of(dataclasses.replace(box, sample_time=1.0))
    estimate = fitted(task, Trajectory(sine.states - sine.states[0], sine.inputs)).mean
    rise = replay(task.dynamics, estimate, np.zeros((2, 1)), step.inputs[:, :, None])[1][:, 0]
    assert np.sqrt(np.mean((step.states[0] + rise - step.states) ** 2)) < 1.0


def test_the_held_out_end_of_a_run_is_predicted_from_the_filters_state_at_the_cut():
    run = heater_run(1, 200, noise=0.0)
    posterior = fitted(task_of(heater_box()), part(run, 0, 185))
    (found,) = posterior.predictions([part(run, 185, 200)], True)
    clean = heater_run(1, 200, noise=0.0, sensor=0.0).states[185:]
    assert np.abs(found.free_run - clean).max() < 0.05


def test_thinning_is_told_in_the_warnings_and_the_remarks():
    run = scalar_run(0, lambda x, u: 0.98 * x + 0.05 * u, np.repeat(WHITE[:100], 20), noise=0.002)
    ringing = 0.3 * np.sin(2.5 * np.arange(len(run) + 1))[:, None]
    posterior = fitted(
        scalar_task(box={"sensor_var": 0.0}), Trajectory(run.states + ringing, run.inputs)
    )
    stride = posterior.fit.likelihood.stride
    assert stride > 1
    assert f"from one reading in {stride}:" in " ".join(posterior.fit_warnings)
    assert f"fitted to one reading in {stride}" in posterior.remarks


def test_draws_have_the_posteriors_covariance():
    posterior, source = fitted(scalar_task(), PLAIN), np.random.default_rng(0)
    draws = np.array([posterior.sample(source) for _ in range(3000)])
    scale = np.outer(posterior.errors, posterior.errors)
    np.testing.assert_allclose(np.cov(draws.T) / scale, posterior.covariance() / scale, atol=0.1)


def test_draws_for_planning_do_not_depend_on_what_was_asked_before():
    asked, untouched = (fitted(scalar_task(), PLAIN).updated(part(PLAIN, 0, 40)) for _ in range(2))
    asked.sample(np.random.default_rng(0))
    first, second = (each.rough.sample(np.random.default_rng(1)) for each in (asked, untouched))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("estimator", ["least_squares", "adaptive"])
@pytest.mark.parametrize("kind", ["features", "noisy features", "physical"])
def test_a_copy_goes_on_exactly_as_the_original_before_and_after_a_fit(kind, estimator):
    def behaviour(posterior):
        later = posterior.updated(part(PLAIN, 100, 110))
        draws = [each.sample(np.random.default_rng(0)) for each in (posterior, later.rough)]
        (prediction,) = posterior.predictions([part(PLAIN, 200, 220)], True)
        return [posterior.mean, posterior.errors, later.mean, *draws, *prediction]

    task = scalar_task()
    if kind != "physical":
        sensor_var = 0.0 if kind == "features" else None
        task = dataclasses.replace(task, model=None, features=linear, sensor_var=sensor_var)
    original = prior_posterior(task, estimator).updated(part(PLAIN, 0, 100))
    copies = [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = behaviour(original)
    copies += [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    for each in copies:
        np.testing.assert_equal(behaviour(each), expected)


def test_runs_of_the_wrong_shape_never_reach_the_filter():
    wide = Trajectory(np.zeros((9, 2)), np.zeros((8, 1)))
    with pytest.raises(InputError, match=r"shape \(9, 2\).*give \(n\+1, 1\)"):
        _ = fitted(scalar_task(), wide).mean
    with pytest.raises(ValueError, match="shape"):
        fitted(scalar_task(), PLAIN).predictions([PLAIN, PLAIN], False)


def test_a_noise_level_that_is_given_as_zero_stays_zero_throughout_the_search():
    env = make("heaters", horizon=40)
    agent = make_agent("gaussian", env.unwrapped.task, seed=0)
    agent.explore(env, 1)
    fit = agent.posterior.fit
    assert not fit.values[:, fit.likelihood.layout.noise_var].any()
