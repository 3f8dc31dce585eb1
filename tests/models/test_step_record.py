"""The record of a step, and dead time on it."""

import numpy as np
import pytest
from conftest import rng

from gym_taskexp.compile import Argument, PointFunction
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import Delays, delayed, delayed_gradient
from gym_taskexp.models.layout import StepLayout


def rates(x, u, d, p):
    return (u[0] + d[0] - p[0] * x[0],)


def room(layout, delay=0.0):
    arguments = Argument(1), Argument(1), Argument(1), Argument(1, is_parameter=True)
    function = PointFunction.of("rates", rates, arguments, 1, lambda _: ())
    delays = Delays(np.array([delay]), np.array([-1]), layout.queue_length)
    return CompiledModel("rates", function, None, layout, 1, delays, sample_time=2.0)


def test_the_parts_fill_the_rows_once_each():
    layout = StepLayout(
        3, 2, 4, has_interval=True, holds_input=True, queue_length=2, has_ramps=True
    )
    rows = np.arange(layout.rows)
    parts = (
        layout.state,
        layout.input,
        layout.exogenous,
        layout.ramps,
        layout.interval,
        layout.memory,
    )
    assert np.concatenate([rows[part] for part in parts]).tolist() == list(range(22))
    full_state = layout.with_memory(np.array([1.0, 2, 3]), np.array([8.0, 9]))
    assert layout.points(full_state)[layout.full_state].tolist() == [1, 2, 3, 8, 9, 8, 9, 8, 9]


def test_a_step_reads_its_exogenous_signal_and_its_own_interval():
    layout = StepLayout(1, 1, exogenous_dim=1, has_interval=True)
    x, u, d = rng().normal(size=(3, 1, 4))
    interval = np.array([0.0, 0.1, 1.0, 7.5])
    points = layout.points(x, u, layout.schedule_table(d.T, np.zeros((4, 2)), interval))
    room(layout).advance(points, np.array([0.4]))
    level = (u + d) / 0.4
    exact = level + (x - level) * np.exp(-0.4 * 2.0 * interval)
    np.testing.assert_allclose(points[layout.state], exact, atol=1e-4)


@pytest.mark.parametrize("delay", [0.0, 1.0, 1.25, 3.0])
def test_the_queue_and_whole_sequences_give_the_same_dead_time(delay):
    layout = StepLayout(1, 1, exogenous_dim=1, queue_length=3)
    model, inputs = room(layout, delay), rng().normal(size=(8, 1))
    expected = np.interp(np.arange(8) - delay, np.arange(-1, 8), [0.5, *inputs[:, 0]])
    points = layout.points(layout.with_memory(np.zeros((1, 1)), np.array([0.5])), schedule=0.0)
    states = []
    for u in inputs:
        points[layout.input] = u
        model.advance(points, np.zeros(1))
        states.append(points[0, 0])
    np.testing.assert_allclose(states, 2.0 * np.cumsum(expected))
    np.testing.assert_allclose(model.delays.acting(inputs, np.zeros(1), [0.5])[:, 0], expected)


def test_the_gradient_through_dead_time_is_its_transpose():
    delays = np.array([[0.0, 1.5, 3.0], [2.0, 0.25, 2.75]])
    inputs, weights = rng(1).normal(size=(9, 2, 1)), rng(2).normal(size=(9, 2, 3))
    forward = np.sum(weights * delayed(inputs, delays, np.zeros((4, 2))))
    assert np.sum(delayed_gradient(weights, delays) * inputs[:, :, 0]) == pytest.approx(forward)
