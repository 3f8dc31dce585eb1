"""Exogenous signals: their course, the argument `d`, and how a model steps along them."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gym_taskexp import GreyBox, InputError, Trajectory
from gym_taskexp.models.rollout import replay
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajectory import part

OUTSIDE = 5 + 3 * np.sin(np.arange(6.0))


def rates(x, u, p, d):
    return (u[0] - p.loss * (x[0] - d.outside),)


def room(rates=rates, **changes):
    settings = {
        "model": GreyBox(rates=rates, sample_time=2.0, parameters={"loss": 0.3}),
        "states": ["room"],
        "inputs": ["heat"],
        "exogenous": {"outside": OUTSIDE, "target": 21.0},
        "cost": lambda x, u, h, d: (x[0] - d.target) ** 2 + h,
        "horizon": 6,
        "power": None,
    }
    return ControlProblem(**settings | changes)


def integrated(times, heat, outside):
    """The room under two functions of time, by SciPy."""

    def slope(t, x):
        return heat(t) - 0.3 * (x - outside(t))

    return solve_ivp(slope, times[[0, -1]], [0.0], t_eval=times, max_step=0.01).y[0]


def test_a_cost_gets_the_step_and_the_signals():
    task = room()
    assert task.batch_cost.is_compiled
    for copy in (task, pickle.loads(pickle.dumps(task))):
        assert copy.batch_cost(np.array([[20.0], [0], [5], [23]]), 4).item() == 13.0


def test_without_signals_an_argument_called_d_is_the_step():
    task = room(lambda x, u, p: (u[0],), exogenous=None, cost=lambda x, u, d: 1.0 * d)
    assert task.batch_cost(np.zeros((2, 1)), 4).item() == 4.0


def test_an_episode_holds_its_inputs_and_interpolates_a_signal_on_request():
    dynamics = room(interpolate=["outside", "heat"]).dynamics
    heat = np.array([1.0, 0, 2, 0, 1])
    times = 2.0 * np.arange(6)
    path = replay(dynamics, np.array([0.3]), np.zeros((1, 1)), heat[:, None, None]).states
    expected = integrated(
        times, lambda t: heat[min(int(t / 2), 4)], lambda t: np.interp(t, times, OUTSIDE)
    )
    np.testing.assert_allclose(path.ravel(), expected, atol=0.02)


def test_a_log_is_stepped_on_its_own_stamps_with_its_inputs_interpolated():
    times = np.array([0, 0.3, 2.0, 7.0, 7.5, 9.0])
    heat = np.array([1.0, 0, 2, 0, 1, 3])
    logged = {"outside": OUTSIDE[::-1]}
    run = Trajectory(
        np.zeros((6, 1)), heat[:-1, None], exogenous=logged, times=times, last_input=heat[-1:]
    )
    dynamics = room(interpolate=["outside", "heat"]).dynamics.for_runs([run])
    start = np.zeros((1, 1))
    schedule = dynamics.schedule_of(run)
    path = replay(dynamics, np.array([0.3]), start, run.inputs[:, :, None], None, schedule).states
    expected = integrated(
        times, lambda t: np.interp(t, times, heat), lambda t: np.interp(t, times, OUTSIDE[::-1])
    )
    np.testing.assert_allclose(path.ravel(), expected, atol=1e-3)
    np.testing.assert_array_equal(dynamics.schedule_of(part(run, 1, 4))[:-1], schedule[1:4])


def test_news_holds_from_now_on_and_leaves_other_signals_on_their_course():
    course = room().course.told(2, {"target": [17, 18]}).told(3, {"outside": -1})
    assert course.window(3, 2).tolist() == [[-1, 18], [-1, 18]]
    assert room().course.told(4, {"target": 0}).window(4, 3)[:, 0].tolist() == [*OUTSIDE[[4, 5, 5]]]
    assert len(course.told(10**6, {"outside": 0}).values) == 1


def loss_to_outside(x, d):
    return x[0] - d.outside if x[0] > 1e9 else 0.0


def unpacking(x, u, p, d):
    outside, _ = d
    return (outside,)


@pytest.mark.parametrize(
    ("function", "read"),
    [
        (rates, ("outside",)),
        (lambda x, u, p: (u[0],), ()),
        (lambda x, u, p, d: (d[1],), ("target",)),
        (lambda x, u, p, d: (loss_to_outside(x, d),), ("outside",)),
        (unpacking, ("outside", "target")),
    ],
)
def test_a_log_needs_only_the_signals_that_the_model_reads(function, read):
    task = room(function)
    assert task.dynamics.signals_read == read
    run = Trajectory(np.zeros((3, 1)), np.zeros((2, 1)), exogenous=dict.fromkeys(read, 1.0))
    task.check_fits(run)
    if read:
        with pytest.raises(InputError, match=f"lacks the exogenous signal {read[0]}"):
            task.check_fits(dataclasses.replace(run, exogenous={}))


def test_the_rig_rests_at_its_nominal_input():
    assert room(bounds=(250, 350)).limits.rest.tolist() == [250]
    assert room(bounds=(250, 350), nominal_input=300).limits.rest.tolist() == [300]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exogenous": ["outside"]}, "give names and values"),
        ({"exogenous": {"outside": [1, 2]}}, "has 2 values: give one number, or one for each of"),
        ({"exogenous": {"outside": np.ones((6, 1))}}, r"has shape \(6, 1\)"),
        ({"exogenous": {"outside": np.nan}}, "holds nan"),
        ({"exogenous": {"heat": 1}}, "list it only once"),
        ({"exogenous": {"out side": 1}}, "can follow `d.`"),
        ({"exogenous": {"outsde": 1}}, "unknown exogenous signal in rates: 'outside': did you"),
        ({"exogenous": None}, "in a task with exogenous signals"),
        ({"cost": lambda x, u, d, h: 0.0}, "put d last"),
        ({"cost": lambda x, u, w: w.target}, "name the argument d"),
        ({"interpolate": ["room"]}, "unknown input or exogenous signal in interpolate 'room'"),
        ({"model": None, "features": lambda x, u: x, "interpolate": "heat"}, "GreyBox with rates"),
        ({"bounds": (0, 1), "nominal_input": 2}, "nominal_input is 2"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        room(**changes)


def test_time_that_runs_backwards_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"log\.csv, line 9: time runs backwards, from 2 to 1"):
        Trajectory(np.zeros((3, 1)), np.zeros((2, 1)), None, "log.csv", [7, 8, 9], times=[0, 2, 1])
