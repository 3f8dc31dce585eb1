import copy
import dataclasses
import pickle

import numpy as np
import pytest
from cell import CELL, TRUTH, volts

from gym_taskexp import LQR, InputError, Task


def points_of(task, states, inputs, last_inputs):
    dynamics = task.dynamics
    return dynamics.points(np.vstack([states, last_inputs]), inputs)


def test_the_rows_are_named_and_know_whether_they_read_the_input():
    rows = CELL.constraint_rows
    assert list(zip(rows.names, rows.reads_input, strict=True)) == [
        ("core ≤ 40", False),
        ("volts ≥ 3", False),
        ("volts ≤ 4.2", False),
        ("volts ≥ 3", True),
        ("volts ≤ 4.2", True),
    ]


def test_an_output_with_feedthrough_is_bounded_under_the_last_input_and_the_next():
    rng = np.random.default_rng(0)
    states = rng.uniform([0, -0.1, 20, 20], [1, 0.2, 45, 45], (7, 4)).T
    last, given = rng.uniform(-20, 20, (2, 1, 7))
    theta = TRUTH[:, None] * rng.uniform(0.5, 1.5, (len(TRUTH), 7))
    read, next_ = volts(states, last[0], theta[0]), volts(states, given[0], theta[0])
    expected = [states[2] - 40, 3 - read, read - 4.2, 3 - next_, next_ - 4.2]
    for task in (CELL, copy.deepcopy(CELL), pickle.loads(pickle.dumps(CELL))):
        values = task.constraint_rows(points_of(task, states, given, last), theta)
        np.testing.assert_allclose(values, expected, atol=1e-12)


def test_with_dead_time_an_output_is_bounded_under_the_input_that_acts():
    task = dataclasses.replace(CELL, delay=1, state_bounds=None)
    state = np.array([[0.5], [0.0], [25.0], [25.0]])
    points = points_of(task, state, [[20.0]], [[1.0], [7.0]])
    values = task.constraint_rows(points, TRUTH)[[1, 3], 0]
    np.testing.assert_allclose(values, volts(state, np.array([1.0, 7.0]), TRUTH[0]) - 4.2)


def store(**changes):
    options = {
        "features": lambda x, u: (x[0], u[0]),
        "cost": lambda x, u: (x[0] - 1) ** 2 + u[0] ** 2,
        "states": ["level"],
        "inputs": ["flow"],
        "horizon": 2,
        "power": 1.0,
        "controller": LQR(),
    }
    return Task(**options | changes)


def test_the_final_state_counts_and_no_input_follows_it():
    task = store(
        exogenous={"cap": [3.0, 2.0, 1.0]},
        constraints=lambda x, u, p, d: (x[0] - d.cap, p[1] * u[0] - d.cap),
        output_bounds=(-1, None),
    )
    rows = task.constraint_rows
    assert rows.names == ("level ≥ -1", "constraints[0] ≤ 0", "constraints[1] ≤ 0")
    path = np.array([[0.0, 1.0, 3.0], [1.0, 1.0, 2.0], [1.5, 9.0, 1.0]])[:, :, None]
    values = rows.along(path, np.array([[0.5, 2.0]]))
    expected = [[-1, -3, -1], [-2, -1, 0], [-2.5, 0.5, -np.inf]]
    np.testing.assert_array_equal(values[:, :, 0], expected)
    shares = rows.shares_by_name(rows.broken_by(values).any(axis=0))
    assert list(shares.values()) == [0, 1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output_bounds": {"levl": (0, 1)}}, "output in output_bounds 'levl'.*level"),
        ({"output_bounds": {"level": 3}}, "output_bounds has 3: give"),
        ({"output_bounds": (2, 1)}, "output_bounds hold level from 2 to 1"),
        ({"output_bounds": (1, 2)}, "output_bounds hold level from 1 to 2, and it starts at 0"),
        ({"constraints": [abs]}, "give one function"),
        ({"constraints": lambda x, u: x[0]}, r"give one function constraints\(x, u, p\)"),
        ({"constraints": lambda x, u, p, d: x[0]}, "in a task with exogenous signals"),
        ({"constraints": lambda x, u, p: x[0] <= 5}, "gave True or False"),
        ({"constraints": lambda x, u, p: ()}, "gave 0 numbers"),
        ({"constraints": lambda x, u, p: None}, "returned None"),
        ({"constraints": lambda x, u, p: x[3]}, "raised IndexError"),
    ],
)
def test_bad_limits_get_one_line(changes, message):
    with pytest.raises(InputError, match=message):
        store(**changes)
