"""Output bounds, constraints and signals bind experiments, by the rigs' own equations."""

import dataclasses
import functools

import cell
import gymnasium as gym
import numpy as np
import pytest
import windy
from cell import CELL
from conftest import rng

from agents import Agent, SafetyWarning, check_agent, design_experiment, make_agent
from agents.estimation import prior_posterior
from agents.planning.objectives.model_scales import model_scales
from agents.safety.sigma_points import SigmaPoints
from gym_taskexp import LQR, GymAdapter, Parameter, Prior, Task, TaskEnv

STEPS = np.arange(25)
TRUTH = np.array([[0.8, 0.5, 0.3, 0.4]])
USUAL = {
    "sun": 1.5 * np.sin(0.9 * STEPS),
    "ceiling": np.where(STEPS < 12, 5.0, 2.5),
    "supply": np.where(STEPS % 8 < 6, 3.0, 0.0),
}


class FullPower(Agent):
    def policy(self, rng):
        return lambda outputs, step, energy: np.full(self.task.input_dim, 100.0)


def cell_peaks(theta, currents, start=CELL.start):
    """The highest voltage at either end of any step, and the hottest core, by Euler's method."""
    p = cell.Parameters(*theta)
    x = np.multiply.outer(start, np.ones_like(p.r0))
    volts = core = -np.inf
    for (current,) in currents:
        volts = np.maximum(volts, cell.volts(x, current, p.r0))
        for _ in range(60):
            x = x + 0.2 * np.array(cell.rates(x, [current], p))
        volts = np.maximum(volts, cell.volts(x, current, p.r0))
        core = np.maximum(core, x[2])
    return volts, core


def test_a_reckless_charge_rides_the_voltage_and_the_hidden_core():
    peaks = []
    for seed in range(2):
        theta = rng(seed).normal(cell.TRUTH, cell.SPREAD)
        agent = FullPower(CELL, seed=seed)
        agent.explore(TaskEnv(CELL, theta), 1)
        peaks.append(cell_peaks(theta, agent.runs[0].inputs))
    volts, core = np.transpose(peaks)
    assert 4.17 < volts.max() <= 4.2
    assert 37 < core.max() <= 40


def test_the_guard_stays_unsure_of_a_hidden_core_that_is_far_from_its_guess():
    wide = {
        name: dataclasses.replace(parameter, std=1.5 * parameter.std)
        for name, parameter in CELL.model.parameters.items()
    }
    model = dataclasses.replace(CELL.model, parameters=wide, sample_time=4.0)
    task = dataclasses.replace(CELL, model=model)
    prior = prior_posterior(task)
    sigma_points = SigmaPoints(prior, model_scales(task, prior.model), rng())
    env = TaskEnv(task, cell.TRUTH * [1.3, 0.8, 1, 1, 0.35, 1, 1])
    sigma_points.see(env.reset(seed=0)[1]["state"], None)
    for current in np.repeat([[20.0], [10.0]], 15, axis=0):
        sigma_points.see(env.step(current)[4]["state"], current)
    cores = sigma_points.rigs().points[2]
    assert abs(env.true_state[2] - cores[0]) < 3 * cores.std()


def test_a_designed_charge_keeps_the_risk_that_it_states():
    start = [0.7, 0.0, 34.0, 30.0]  # so that a short run reaches both limits
    experiment = design_experiment(dataclasses.replace(CELL, horizon=6, start=start))
    theta = rng(1).normal(cell.TRUTH, cell.SPREAD, (4000, 7)).clip(cell.TRUTH / 4).T
    volts, core = cell_peaks(theta, experiment.inputs, start)
    share = np.mean((volts > 4.2) | (core > 40))
    assert 0 < share <= 0.01
    assert experiment.chance == pytest.approx(share, abs=0.003)
    assert "Chance that this run breaks a limit" in experiment.summary()
    levels = [line.get_ydata()[0] for line in experiment.figure().axes[0].lines[1:]]
    assert levels == [3.0, 4.2]


def test_an_env_counts_the_voltage_at_the_start_of_a_step():
    # Polarised at the start, the cell relaxes within the step, so its reading is inside again.
    env = TaskEnv(dataclasses.replace(CELL, start=[0.1, 0.7, 25, 25]), cell.TRUTH)
    env.reset(seed=0)
    assert not env.is_outside
    volts = env.step([10.0])[4]["state"][0]
    assert volts < 4.19 and env.is_outside
    env.reset(seed=0)
    assert not env.is_outside


def limits(x, u, p, d):
    return x[0] - d.ceiling, u[0] + u[1] - d.supply


@functools.cache
def shed(**changes):
    """Two heaters share a supply that is cut at times, under a ceiling that drops."""
    options = {
        "features": lambda x, u, d: (x[0], u[0], u[1], d.sun),
        "cost": lambda x, u: (x[0] - 2) ** 2 + 0.1 * u @ u,
        "constraints": limits,
        "exogenous": USUAL,
        "states": ["air"],
        "inputs": 2,
        "bounds": (0, 2),
        "horizon": 24,
        "power": None,
        "noise_var": 0.02**2,
        "prior": Prior(guess=TRUTH, std=0.02),
        "controller": LQR(),
    }
    return Task(**options | changes)


def shed_room(inputs, signals=USUAL, theta=TRUTH[0], noise=0.0):
    """The least room under the ceiling, and under the supply."""
    air, room = 0.0, np.inf
    for h, u in enumerate(inputs):
        air = theta[0] * air + theta[1] * u[0] + theta[2] * u[1] + theta[3] * signals["sun"][h]
        air = air + noise * rng(h).standard_normal(np.shape(air))
        room = np.minimum(room, signals["ceiling"][h + 1] - air)
    return room, np.min(signals["supply"][:24] - inputs.sum(axis=1))


@pytest.mark.parametrize("kind", [FullPower, functools.partial(make_agent, "task_driven")])
@pytest.mark.filterwarnings("error::agents.SafetyWarning")
def test_the_guard_keeps_limits_that_follow_a_forecast(kind):
    told = {name: np.roll(values, -3) for name, values in USUAL.items()}
    told["ceiling"] = np.where(STEPS < 6, 5.0, 2.0)
    agent = kind(shed(), seed=0)
    air = 0.0
    for h in range(24):
        u = agent.ask([air], exogenous=None if h else told)
        air = TRUTH[0] @ [air, *u, told["sun"][h]]
        agent.tell([air])
    inputs = agent.runs[0].inputs
    under_ceiling, under_supply = shed_room(inputs, told)
    assert 0 < under_ceiling < 0.5
    assert under_supply >= -1e-9 and inputs.sum(axis=1).max() > 1.8


def test_a_design_keeps_limits_that_follow_a_signal():
    inputs = design_experiment(shed()).inputs
    theta = rng(1).normal(TRUTH[0], 0.02, (20_000, 4)).T
    under_ceiling, under_supply = shed_room(inputs, theta=theta, noise=0.02)
    assert 0 < np.mean(under_ceiling < 0) <= 0.01
    assert under_supply >= -1e-9 and inputs.sum(axis=1).max() > 1.8


def test_a_design_rides_a_constraint_that_rest_rides_too():
    inputs = design_experiment(shed(constraints=lambda x, u, p: u[0] - 0.7 * u[1])).inputs
    assert np.max(inputs[:, 0] - 0.7 * inputs[:, 1]) <= 1e-9
    assert inputs[:, 0].max() > 1.3


@pytest.mark.filterwarnings("error::agents.SafetyWarning")
def test_the_guard_filters_along_interpolated_signals_that_are_not_the_usual_ones():
    names = windy.physical().model.parameters
    known = {
        name: Parameter(value, std=0.01)
        for name, value in zip(names, windy.PARAMETERS, strict=True)
    }
    model = dataclasses.replace(windy.physical().model, parameters=known)
    task = dataclasses.replace(windy.physical(), model=model, power=25.0, output_bounds=(None, 2.5))
    agent = FullPower(task, seed=0)
    signals = windy.USUAL | windy.OTHER
    heat = []
    reading = windy.reference(task, heat, signals)[1][-1:]
    for h in range(windy.HORIZON - 1):
        heat += agent.ask(reading, exogenous={n: signals[n][h:] for n in signals}).tolist()
        reading = windy.reference(task, heat, signals)[1][-1:]
        agent.tell(reading)
    assert 2.2 < windy.reference(task, heat, signals)[1].max() <= 2.5


def test_with_no_model_the_constraints_on_inputs_still_hold():
    task = shed(prior=Prior())
    agent = FullPower(task, seed=0)
    with pytest.warns(SafetyWarning, match="nothing is promised about constraints"):
        agent.explore(TaskEnv(task, TRUTH), 1)
    for inputs in (agent.runs[0].inputs, design_experiment(task).inputs):
        assert shed_room(inputs)[1] >= 0 and inputs.max() > 0.1


def test_an_agent_under_constraints_saves_and_carries_on_exactly():
    check_agent("gaussian", TaskEnv(shed(), TRUTH), episodes=2)


def test_an_adapter_tells_of_the_limits_that_it_can_see():
    task = shed(output_bounds=(None, 1.5))
    plant = gym.wrappers.TransformObservation(TaskEnv(task, TRUTH), lambda y: y[:1], None)
    env = GymAdapter(plant, task)
    env.reset(seed=0)
    told = [env.is_outside]
    for action in ([1.2, 2.0], [0.0, 0.0], [0.0, 0.1]):  # over the supply, inside, too warm
        env.step(action)
        told.append(env.is_outside)
    assert told == [False, True, False, True]
