import pickle

import numpy as np
import pytest
from conftest import cart_task, rng

from gym_taskexp import InputError, ParametricLaw, Task, feature_library


def rest(x, gains):
    return gains[0]


def library_task(library):
    law = ParametricLaw(rest, [0], [1])
    return cart_task(features=library, feature_names=library.names, controller=law)


def by_name(name, values):
    return eval(name.replace("^", "**"), {"sin": np.sin, "cos": np.cos}, values)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("products", [False, True])
def test_each_term_is_what_its_name_says_and_none_repeats_another(degree, products):
    library = feature_library(
        ["a", "b"], ["c"], degree=degree, waves=["c", "a"], harmonics=2, products=products
    )
    points = 2 * rng().normal(size=(200, 3))
    values = np.array([library(point[:2], point[2:]) for point in points])
    for name, column in zip(library.names, values.T, strict=True):
        np.testing.assert_allclose(column, by_name(name, dict(zip("abc", points.T, strict=True))))
    monomials = {1: 4, 2: 10, 4: 35}[degree]
    assert np.linalg.matrix_rank(values) == len(library.names) == monomials + 8 + 32 * products


def test_a_library_compiles_and_travels_to_workers():
    library = feature_library(["position", "speed"], ["force"], waves=["position"])
    task = library_task(library)
    assert task.batch_features.is_compiled
    assert "force*cos(position)" in task.feature_names
    point = np.array([0.3, -2.0, 5.0])
    for features in (task.batch_features, pickle.loads(pickle.dumps(task.batch_features))):
        np.testing.assert_allclose(features(point[:, None])[:, 0], library(point[:2], point[2:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 0}, "degree"),
        ({"waves": "x0"}, "list"),
        ({"waves": ["x0", "x0"]}, "distinct"),
        ({"waves": ["angle"]}, "angle"),
        ({"products": "no"}, "products"),
        ({"states": 40, "degree": 20}, "lower degree"),
        ({"inputs": ["x0"]}, "distinct"),
    ],
)
def test_bad_libraries_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        feature_library(**{"states": 2, "inputs": 1} | options)


def test_a_library_for_another_task_is_refused():
    with pytest.raises(InputError, match="own states and inputs"):
        library_task(feature_library(1, 2))


def test_a_library_takes_the_first_of_a_tasks_signals():
    library = feature_library(["a"], ["b"], exogenous=["wind"], waves=["wind"])
    task = Task(features=library, states=["a"], inputs=["b"], exogenous={"wind": 1, "target": 2})
    assert task.batch_features.is_compiled
    assert task.dynamics.signals_read == ("wind",)
    values = task.batch_features(np.array([[0.3], [-2.0], [5.0], [7.0]]))[:, 0]
    expected = [by_name(name, {"a": 0.3, "b": -2.0, "wind": 5.0}) for name in task.feature_names]
    np.testing.assert_allclose(values, expected)
    assert "a*wind" in task.feature_names
    with pytest.raises(InputError, match="begin the task's exogenous with the library's"):
        Task(features=library, states=["a"], inputs=["b"], exogenous={"target": 2, "wind": 1})
