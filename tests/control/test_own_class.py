"""The mistakes that are easy to make in a controller class of one's own."""

import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, rng

from gym_taskexp import InputError, TaskEnv
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.blocks import blocks_of
from gym_taskexp.control.export import controller_content
from gym_taskexp.task import Model

CART = Model(CART_MATRIX, np.full(2, 0.01))


class Integrator(Controller):
    first_memory = (2.0,)

    def act(self, outputs, memory, h):
        return -self.parameters[0] * memory, memory + outputs[:1]

    def describe(self):
        return {"gain": self.parameters}


class Integrators(ControllerClass):
    def build(self, task, parameters):
        return Integrator(task, parameters)

    def synthesise(self, task, model, rng, effort):
        return self.build(task, [0.5])

    def hessian_blocks(self, best, model, rng, effort=1.0, rows=1):
        return blocks_of(best.task, rows, np.eye(8))


@pytest.fixture
def task():
    return cart_task(controller=Integrators())


def test_its_memory_and_its_arrays_are_exported(task):
    controller = task.controller.optimise(task, CART, rng())
    assert controller([1.0, 0.0], 0) == [-1.0]
    content = controller_content(controller)
    assert (content["format_version"], content["memory"], content["gain"]) == (2, [2.0], [0.5])


@pytest.mark.parametrize(
    ("description", "complaint"),
    [({"horizon": 1}, "'horizon'"), ({"gain": np.nan}, "finite"), ({"law": print}, "holds a")],
)
def test_a_description_that_would_spoil_the_file_is_refused(task, description, complaint):
    controller = task.controller.optimise(task, CART, rng())
    controller.describe = lambda: description
    with pytest.raises(InputError, match=complaint):
        controller_content(controller)


@pytest.mark.parametrize(
    ("owner", "method", "result", "complaint"),
    [
        (Integrators, "hessian_blocks", np.eye(4), r"give shape \(2, 4, 4\)"),
        (Integrators, "synthesise", np.ones(1), "return self.build"),
        (Integrator, "act", np.ones((1, 1)), r"the pair \(inputs, memory\)"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(
    task, monkeypatch, owner, method, result, complaint
):
    monkeypatch.setattr(owner, method, lambda *_: result)
    with pytest.raises(InputError, match=complaint):
        task.controller.optimise(task, CART, rng())([0.0, 0.0], 0)
        TaskEnv(task, CART_MATRIX).scorer.predicted_excess(np.eye(4))


def test_a_hessian_of_the_wrong_size_or_sign_is_noticed(task):
    with pytest.raises(InputError, match=r"shape \(8, 8\)"):
        blocks_of(task, 1, np.eye(4))
    with pytest.warns(RuntimeWarning, match="check its sign"):
        blocks_of(task, 1, -np.eye(8))


def test_the_class_is_not_taken_for_an_instance():
    with pytest.raises(InputError, match=r"give Integrators\(\)"):
        cart_task(controller=Integrators)
