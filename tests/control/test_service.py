"""A controller runs for as long as it is called, takes news of signals, and bridges gaps."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, cart_task, rng
from scipy.linalg import solve_discrete_are

from gym_taskexp import InputError
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import record
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.task import Model

RAMP = np.arange(12.0)


class Echo(Controller):
    """Plays its first reading, plus the load that it expects in two steps."""

    first_memory = np.zeros(1)

    def act(self, outputs, memory, h, course):
        return outputs[:1] + course.at(h + 2)[0], memory + 1

    def describe(self):
        return {}


class Timetable(Controller):
    def act(self, outputs, memory, h):
        return np.full_like(outputs[:1], self.parameters[h]), memory

    def describe(self):
        return {}


@pytest.fixture(scope="module")
def task():
    return cart_task(exogenous={"load": RAMP, "price": 1.0}, start=[5.0, 6.0])


def test_news_holds_until_the_next_and_step_zero_starts_afresh(task):
    controller = Echo(task, [])
    assert controller([0, 0], 0) == 2
    assert controller([0, 0], 1, exogenous={"price": 3.0}) == 3
    assert controller([0, 0], 2, exogenous={"load": [50, 51, 52, 53]}) == 52
    assert [controller([0, 0], h)[0] for h in (3, 4, 10**30)] == [53, 53, 53]
    assert controller.batch([[0, 0]], 5, exogenous={"load": -1}) == -1
    assert controller.last_call.course.at(5).tolist() == [-1, 3]
    assert controller([0, 0], 0) == 2


def test_a_law_that_takes_no_course_stays_at_its_last_step(task):
    controller = Timetable(task, RAMP)
    assert [controller([0, 0], h)[0] for h in (10, 11, 12, 10**6)] == [10, 11, 11, 11]


def test_a_controller_that_is_told_at_every_step_does_not_grow(task):
    controller = Echo(task, [])
    sizes = []
    for h in range(2000):
        controller([0, 0], h, exogenous={"load": RAMP + h})
        if h in (500, 1999):
            sizes.append(len(pickle.dumps(controller.last_call)))
    assert sizes[0] == sizes[1]


def test_a_missing_reading_is_the_last_one_unless_there_is_a_filter(task):
    controller = Echo(task, [])
    calm = {"load": 0.0}
    readings = [np.nan, 1.0, np.nan, None, 2.0]
    assert [controller([y, 0], h, calm)[0] for h, y in enumerate(readings)] == [5, 1, 1, 1, 2]
    controller.batch([[1, 0], [2, 0]], 0, calm)
    assert controller.batch([[np.nan, 0], [3, 0]], 1).tolist() == [[1], [3]]
    controller.has_filter = True
    assert np.isnan(controller.batch([[np.nan, 0], [3, 0]], 2)[0])


@pytest.mark.parametrize(
    ("reading", "h", "news", "message"),
    [
        ([np.inf, 0], 1, {"load": 9}, "NaN for one that is missing"),
        ([0], 1, {"load": 9}, "shape"),
        ([0, 0], -1, {"load": 9}, "h is -1"),
        ([0, 0], 0, {"lod": 9}, "did you mean 'load'"),
        ([0, 0], 1, {"price": 9, "load": [[1, 2]]}, r"exogenous\['load'\] has shape"),
        ([0, 0], 1, {"load": [1, np.nan]}, "holds nan"),
    ],
)
def test_a_refused_call_changes_nothing(task, reading, h, news, message):
    controller = Echo(task, [])
    controller([1, 1], 0)
    before = controller.last_call
    with pytest.raises(InputError, match=message):
        controller(reading, h, exogenous=news)
    assert controller.last_call is before


def test_a_rollout_follows_the_scored_course_and_leaves_the_service_alone(task):
    controller = Echo(task, [])
    controller([0, 0], 0, exogenous={"load": 70.0})
    scored = dataclasses.replace(task, exogenous={"load": -RAMP, "price": 1.0})
    scenarios = draw_scenarios(scored, Model(CART_MATRIX, np.zeros(2)), rng(), 1)
    points, outputs = record(scored, CART_MATRIX, controller, scenarios)
    layout = scored.dynamics.layout
    loads = points[:, layout.input, 0] - outputs[:, :1, 0]
    np.testing.assert_allclose(loads[:, 0], -np.minimum(RAMP + 2, 11))
    np.testing.assert_array_equal(points[:, layout.exogenous, 0][:, 0], -RAMP)
    assert controller([0, 0], 1) == 70
    with pytest.raises(InputError, match="has the exogenous signals"):
        controller.check_fits(cart_task())


def test_known_parameters_give_the_riccati_gains_in_order_or_by_name():
    task = cart_task(horizon=200)
    a, b = CART_MATRIX[:, :2], CART_MATRIX[:, 2:3]
    weight = solve_discrete_are(a, b, np.diag([1.0, 0.1]), 0.1)
    gain = -b.T @ weight @ a / (0.1 + b.T @ weight @ b)
    by_name = dict(zip(task.dynamics.parameter_names, CART_MATRIX.ravel(), strict=True))
    for parameters in (CART_MATRIX, by_name):
        inputs = task.synthesise(parameters).batch(np.eye(3, 2), 0)
        np.testing.assert_allclose((inputs[:2] - inputs[2]).T, gain)
    for parameters, message in (([1.0], "parameters has shape"), ({}, "parameters leaves out")):
        with pytest.raises(InputError, match=message):
            task.synthesise(parameters)


def test_a_filter_that_must_assume_its_noise_says_so():
    task = cart_task(noise_var=None, sensor_var=None)
    with pytest.warns(RuntimeWarning, match="assumes noise_var=.* and sensor_var="):
        assert not task.synthesise(CART_MATRIX).is_open_loop
    told = task.synthesise(CART_MATRIX, noise_var=0.01, sensor_var=0.2)
    known = cart_task(sensor_var=0.2).synthesise(CART_MATRIX)
    np.testing.assert_array_equal(told.parameters, known.parameters)


def test_the_documented_loop_holds_its_set_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/service.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"(?s)```python\n(.*?)```", page)), scope := {})
    assert scope["room"] == pytest.approx(22.0, abs=0.01)
