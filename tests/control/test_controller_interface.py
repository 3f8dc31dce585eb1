"""Every controller checks what it is given, and copies exactly at any moment."""

import copy
import dataclasses
import pickle
import re

import numpy as np
import pytest
import torch
from conftest import CART_MATRIX, ROOT, cart_env, cart_task, make, rng
from heater_rig import second_difference

from gym_taskexp import LQR, InputError, ParametricLaw, TorchModule
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Model

CART = Model(CART_MATRIX, np.full(2, 0.01))
INTEGRATOR = ParametricLaw(lambda y, k, m: (k[0] * m[0], m[0] + 1 - y[0]), 0, 1, memory=1)


def local_module():
    class Local(torch.nn.Linear):
        def forward(self, y):
            return torch.tanh(super().forward(y))

    return Local(2, 1)


@pytest.fixture(scope="module", params=["lqr", "law", "module"])
def controller(request):
    if request.param == "lqr":
        return LQR().optimise(cart_task(delay=1), CART, rng())
    if request.param == "law":
        task = cart_task(controller=INTEGRATOR)
        return task.controller.build(task, [0.3])
    task = cart_task(controller=TorchModule(local_module()))
    return task.controller.build(task, [-0.4, -0.2, 0.3])


def test_bad_readings_steps_and_parameters_are_refused(controller):
    for shape in ((4, 1), (4, 3), (2,), (4, 2, 1)):
        with pytest.raises(InputError, match=r"give shape \(n, 2\)"):
            controller.batch(np.ones(shape), 0)
    for step in (-1, 1.5, None):
        with pytest.raises(InputError, match="of 0 or more"):
            controller.batch(np.ones((4, 2)), step)
    with pytest.raises(InputError, match="the memory"):
        controller.respond(np.ones((2, 4)), np.ones((9, 4)), 1)
    assert controller.batch(np.ones((0, 2)), 0).shape == (0, 1)
    task = controller.task
    for parameters in (controller.parameters[1:], [*controller.parameters, 0.0], "gains", None):
        with pytest.raises(InputError, match="parameters"):
            task.controller.build(task, parameters)


def test_bad_models_and_efforts_are_refused(controller):
    task, family = controller.task, controller.task.controller
    for model, message in (
        (CART._replace(parameters=CART_MATRIX.T), r"shape \(4, 2\)"),
        (CART._replace(noise_var=np.ones(3)), "1 or 2 variances"),
        (CART._replace(sensor_var=-1.0), "of 0 or more"),
        (CART_MATRIX, "give a Model"),
    ):
        for method, first in ((family.optimise, task), (family.hessian, controller)):
            with pytest.raises(InputError, match=message):
                method(first, model, rng())
    with pytest.raises(InputError, match="effort is -1"):
        family.design_hessian(task, CART, rng(), -1)


def test_arrays_that_do_not_fit_never_reach_a_kernel(controller):
    task = controller.task
    scenarios = draw_scenarios(task, CART, rng(), 5)
    for field in scenarios._fields:
        cut = scenarios._replace(**{field: getattr(scenarios, field)[..., :3]})
        with pytest.raises(InputError, match="scenarios have shapes"):
            rollout_costs(task, CART_MATRIX, controller, cut)
    with pytest.raises(InputError, match="parameters have shape"):
        rollout_costs(task, np.ones((8, 3)), controller, scenarios)
    longer = dataclasses.replace(task, horizon=13)
    with pytest.raises(InputError, match="made for this task"):
        rollout_costs(longer, CART_MATRIX, controller, draw_scenarios(longer, CART, rng(), 5))


def test_a_controller_keeps_its_own_bounds_on_another_task(controller):
    free = controller.task
    tight = dataclasses.replace(free, bounds=(-0.01, 0.01))
    held = tight.controller.build(tight, controller.parameters)
    scenarios = draw_scenarios(free, CART, rng(), 3)
    costs = rollout_costs(free, CART_MATRIX, held, scenarios)
    stepped = rollout_costs(free, CART_MATRIX, lambda y, h: held(y, h), scenarios)
    np.testing.assert_allclose(costs, stepped)


def test_copies_made_in_mid_episode_go_on_alike(controller):
    readings = rng().normal(size=(12, 2))
    for h in range(5):
        controller(readings[h], h)
    copies = [pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)]
    expected = [controller(readings[h], h).tolist() for h in range(5, 12)]
    for twin in copies:
        assert [twin(readings[h], h).tolist() for h in range(5, 12)] == expected
        assert twin.describe() == controller.describe()


def test_a_class_pickles_before_it_has_a_task():
    task = cart_task(controller=pickle.loads(pickle.dumps(INTEGRATOR)))
    controller = task.controller.build(task, [0.5])
    assert [controller([0.0, 0.0], h)[0] for h in range(3)] == [0.0, 0.5, 1.0]


def test_a_built_in_law_refuses_too_few_gains_and_too_few_states():
    bump, car = (make(name).unwrapped.task for name in ("bump", "car"))
    with pytest.raises(InputError, match="give 12 gains"):
        bump.controller.build(bump, [1.0])
    with pytest.raises(InputError, match="raised IndexError"):
        car.controller.build(cart_task(), np.ones(4))


class Batched:
    def __init__(self, batch):
        self.batch = batch

    def __call__(self, y, h):
        return np.ravel(self.batch(y[None], h))


@pytest.mark.parametrize(
    "batch", [lambda y, h: y, lambda y, h: y[:1, :1], lambda y, h: y[:, :1].T, lambda y, h: None]
)
def test_what_a_users_batch_returns_is_checked(batch):
    env = cart_env(bounds=(-1, 1))
    with pytest.raises(InputError, match="returned"):
        env.score(Batched(batch), 8)
    flat = env.score(Batched(lambda y, h: -y[:, 0]), 8)
    assert flat == env.score(lambda y, h: -y[0], 8)


def test_what_act_returns_is_checked_and_a_refused_call_leaves_the_memory():
    class Summing(Controller):
        first_memory = np.zeros(1)

        def act(self, outputs, memory, h):
            total = memory + np.where(outputs[:1] < 0, np.nan, outputs[:1])
            return (total if h < 5 else total[0]), total

        def describe(self):
            return {}

    controller = Summing(cart_task(), [])
    controller([2.0, 0.0], 0)
    with pytest.raises(InputError, match="gives NaN"):
        controller([-1.0, 0.0], 1)
    assert controller([3.0, 0.0], 1) == [5.0]
    with pytest.raises(InputError, match="inputs from `act`"):
        controller([1.0, 0.0], 5)


def test_the_documented_class_works_and_its_hessian_predicts_the_excess():
    page = (ROOT / "docs/controllers.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(next(block for block in blocks if "(ControllerClass)" in block), scope := {})
    task, model = scope["task"], scope["model"]
    scorer, shift = Scorer(task, model), np.array([0.01, -0.02])
    assert scorer.optimal_controller([1.0], 0) == pytest.approx(-0.45)
    hessian = task.controller.hessian(scorer.optimal_controller, model, rng())
    assert shift @ hessian @ shift == pytest.approx(second_difference(scorer, shift), rel=0.01)
