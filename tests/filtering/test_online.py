import copy
import pickle
import re

import numpy as np
import pytest
from conftest import ROOT
from physical import task_of

from gym_taskexp import GreyBox, InputError
from gym_taskexp.filtering.online import OnlineFilter
from gym_taskexp.models.base import Model


def step(x, u, p):
    return 0.8 * x[0] + 0.2 * x[1] + p.load, -0.4 * x[0] + 0.7 * x[1] + p.gain * u[0]


def measure(x, u, p):
    return x[0] + 0.5 * x[1], 2.0 * x[1] + p.load


def test_with_estimated_parameters_it_is_the_kalman_filter_of_the_joint_state():
    box = GreyBox(step=step, measure=measure, parameters={"load": 0.1, "gain": 1.0})
    model = Model(np.array([0.1, 1.0]), np.array([0.04, 0.01]), np.array([0.09, 0.02]))
    mean, covariance = np.array([1.0, -1.0, 0.1, 1.0]), np.diag([0.25, 4.0, 0.5, 0.3])
    ours = OnlineFilter(task_of(box).dynamics, model, mean, covariance, np.ones(4), np.arange(2))
    sensors, rng = np.array([[1, 0.5, 0, 0], [0, 2, 1, 0]]), np.random.default_rng(0)
    for h in range(30):
        y, u = np.where(rng.random(2) < 0.2, np.nan, rng.normal(size=2)), rng.normal(size=1)
        ours = copy.deepcopy(ours) if h % 2 else ours
        ours.update(y)
        ours.predict(u)
        seen = ~np.isnan(y)
        rows = sensors[seen]
        variance = rows @ covariance @ rows.T + np.diag(model.sensor_var[seen])
        gain = covariance @ rows.T @ np.linalg.inv(variance)
        move = np.array([[0.8, 0.2, 1, 0], [-0.4, 0.7, 0, u[0]], [0, 0, 1, 0], [0, 0, 0, 1]])
        mean = move @ (mean + gain @ (y[seen] - rows @ mean))
        covariance = move @ (covariance - gain @ rows @ covariance) @ move.T
        covariance += np.diag([0.04, 0.01, 0, 0])
    ours = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(ours.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(ours.covariance, covariance, atol=1e-11)


def test_the_example_in_the_architecture_runs_and_refuses_variances_for_a_covariance():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    example = re.findall(r"(?s)```python\n(.*?)```", page)[-1]
    scope = {}
    exec(example, scope)
    assert np.linalg.eigvalsh(scope["levels"].covariance)[0] < 0.04  # the sensor's variance
    with pytest.raises(InputError, match="the covariance has shape"):
        exec(example.replace("np.eye(2)", "np.ones(2)"), {})
