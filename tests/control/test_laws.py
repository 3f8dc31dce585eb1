"""Laws with a memory or a model, any callable's score, and controllers for many draws."""

import json
import re

import numpy as np
import pytest
import torch
from conftest import CART_MATRIX, ROOT, cart_task, make, rng
from heater_rig import BLIND, HEATER, by_hand, heater, pi_law, second_difference
from scipy.optimize import minimize

from gym_taskexp import LQR, InputError, ParametricLaw, TorchModule
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.robustness import robustness
from gym_taskexp.control.evaluation.scenarios import draw_mixture, draw_scenarios
from gym_taskexp.control.export import controller_content
from gym_taskexp.control.linear.controllers import AffineController
from gym_taskexp.control.parametric.closed_form import ClosedForm
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Model

PI = ParametricLaw(pi_law, [0, -1], [30, 2], memory=1, uses_model=True)
CART = Model(CART_MATRIX, np.full(2, 0.01))
STILL = Model(HEATER.parameters, np.zeros(2), np.zeros(1))


@pytest.fixture(scope="module")
def task():
    return heater(controller=PI, bounds=(0, 100), delay=1)


def test_a_law_with_a_memory_costs_the_same_compiled_stepped_and_by_hand(task):
    controller = PI.build(task, [12.0, 0.5, *HEATER.parameters])
    still = draw_scenarios(task, STILL, rng(), 2)
    for own in (controller, lambda y, h: controller(y, h)):
        costs = rollout_costs(task, HEATER.parameters, own, still)
        assert costs == pytest.approx(by_hand(task, STILL, controller, delay=1), rel=1e-4)
    scenarios = draw_scenarios(task, HEATER, rng(), 8)
    compiled = rollout_costs(task, HEATER.parameters, controller, scenarios)
    stepped = rollout_costs(task, HEATER.parameters, lambda y, h: controller(y, h), scenarios)
    np.testing.assert_allclose(stepped, compiled, rtol=1e-4)


def test_the_documented_lines_run_a_law(task):
    controller, scope, inputs = PI.build(task, [12.0, 0.5, *HEATER.parameters]), {}, []
    page = (ROOT / "docs/controllers.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-3:]), scope)
    readings, content = rng().normal(27, 4, (25, 1)), json.dumps(controller_content(controller))
    scope["run_law"](json.loads(content), iter(readings).__next__, inputs.append)
    np.testing.assert_allclose([controller(y, h) for h, y in enumerate(readings)], inputs)


def test_the_hessian_counts_the_laws_own_copy_of_the_model(task):
    """Without noise, plain minimisation gives the best gains to many digits."""
    scorer, scenarios = Scorer(task, STILL), draw_scenarios(task, STILL, rng(), 1)
    best = PI.optimise(task, STILL, rng(), 0.05)

    def cost(gains, estimate, truth):
        return best.costs_at(np.append(gains, estimate)[None], truth, scenarios)[0, 0]

    def realised(shift):
        wrong = STILL.parameters + shift
        options = {"xatol": 1e-7, "fatol": 1e-10}
        gains = minimize(cost, best.gains, (wrong, wrong), "Nelder-Mead", options=options).x
        return cost(gains, wrong, scorer.model.parameters)

    hessian, centre = PI.hessian(best, STILL, rng(), 0.05), realised(0.0)
    assert cost(best.gains, STILL.parameters, STILL.parameters) < centre + 1e-2
    for shift in 0.01 * np.diag(STILL.parameters):
        expected = realised(shift) + realised(-shift) - 2 * centre
        assert shift @ hessian @ shift == pytest.approx(expected, rel=0.1, abs=1e-3)
    assert BLIND @ hessian @ BLIND < 0.01 * np.diag(hessian) @ BLIND**2


def affine(y, gains):
    return gains[0] + gains[1] * (30.0 - y[0])


def holding(parameters):
    return np.array([10 * parameters[1] / parameters[0], 0.05 * parameters[2] / parameters[0]])


def test_the_hessian_of_a_formula_is_the_same_sampled_or_exact():
    family = ClosedForm(affine, holding)
    exact, sampled = (
        Scorer(heater(controller=family, bounds=b), HEATER) for b in (None, (-1e3, 1e3))
    )
    shift = 0.01 * HEATER.parameters * [1, -1, 1, 1]
    for scorer in (exact, sampled):
        hessian = family.design_hessian(scorer.task, HEATER, rng())
        assert shift @ hessian @ shift == pytest.approx(second_difference(exact, shift), rel=0.05)


class Affine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.tensor([2.5, 1.0]))

    def forward(self, y):
        return 10 * self.gains[0] + self.gains[1] * (30 - y)


MODULE = TorchModule(Affine(), rollouts=64, decay=0.0)
SEARCHED = ParametricLaw(affine, [-50, -5], [100, 20])


def test_a_module_and_a_search_on_sensors_agree_with_differences_of_the_exact_cost():
    shift, settings = 0.02 * HEATER.parameters * [1, -1, 1, 1], {"delay": 0.5, "horizon": 8}
    scorer = Scorer(heater(0.5, controller=MODULE, **settings), HEATER)
    expected, task = second_difference(scorer, shift), heater(0.5, controller=SEARCHED, **settings)
    assert shift @ scorer.hessian[0] @ shift == pytest.approx(expected, rel=0.02)
    searched = SEARCHED.optimise(task, HEATER, rng(), 0.5)
    assert 0 <= scorer.score(searched).excess < 0.05
    hessian = SEARCHED.hessian(searched, HEATER, rng())
    assert shift @ hessian @ shift == pytest.approx(expected, rel=0.1)


def test_a_callable_with_a_memory_is_never_taken_for_one_without():
    class Integrator:
        def __call__(self, y, h):
            self.total = y[0] - 1 + (self.total if h else 0.0)
            return -0.3 * self.total

    scalar = cart_task(features=scalar_features, cost=scalar_cost, states=1, horizon=6)
    model = Model(np.array([[0.8, 1.0]]), np.full(1, 0.01))
    assert exact_cost(scalar, model, Integrator()) is None
    assert exact_cost(scalar, model, lambda y, h: np.tanh(y)) is not None
    controller, x, total = Integrator(), np.zeros(4000), 0.0
    for h in range(6):
        u = controller([x], h)
        x, total = rng(h).normal(0.8 * x + u, 0.1), total + scalar_cost([x], [u]).mean()
    assert Scorer(scalar, model).score(Integrator(), 512).cost == pytest.approx(total, rel=0.03)


def scalar_features(x, u):
    return x[0], u[0]


def scalar_cost(x, u):
    return (x[0] - 1) ** 2 + 0.1 * u[0] ** 2


def test_averaged_lqr_matches_the_closed_form_for_an_unknown_gain():
    task = cart_task(features=scalar_features, cost=scalar_cost, states=1, horizon=2)
    pushes = np.array([1.0, 0.2, 3.0, -0.5])
    models = [Model(np.array([[0.8, b]]), np.full(1, 0.01)) for b in pushes]
    expected = pushes.mean() / (0.1 + np.mean(pushes**2))
    lost = Model(np.array([[1e200, 1e200]]), np.ones(1))
    for draws in (models, [*models, lost]):
        assert LQR().averaged(task, draws, rng())([0.0], 0) == pytest.approx(expected)


def draws(model, spread, count):
    factors = np.exp(rng().normal(0, spread, (count, *model.parameters.shape)))
    return [model, *(model._replace(parameters=model.parameters * f) for f in factors)]


@pytest.mark.parametrize("family", [LQR(), SEARCHED, MODULE, ClosedForm(affine, holding)])
def test_averaging_lowers_the_mean_cost_over_the_draws(family):
    task, models = heater(controller=family, horizon=8), draws(HEATER, 0.5, 15)
    scenarios = draw_mixture(task, models, rng(1), 1024)
    plain, averaged = (
        rollout_costs(task, scenarios[0], family.averaged(task, own, rng(), 0.3), scenarios[1])
        for own in (models[:1], models)
    )
    assert np.mean(plain - averaged) > 3 * np.std(plain - averaged) / 32


def test_the_robustness_gives_each_draws_excess_stability_and_extremes():
    task, models = cart_task(horizon=40), draws(CART, 0.05, 3)
    reversed_input = CART._replace(parameters=CART_MATRIX * [1, 1, -1, 1])
    models += [reversed_input, CART._replace(noise_var=np.zeros(2))]
    controller = LQR().optimise(task, CART, rng())
    found = robustness(LQR(), controller, models, rng(), rollouts=5)
    expected = [Scorer(task, model).score(controller).excess for model in models[:4]]
    np.testing.assert_allclose(found.excess[:4], expected, atol=1e-9)
    assert found.is_unstable.tolist() == [False] * 4 + [True, False]
    path = [np.zeros(2)]
    for h in range(40):
        path.append(CART_MATRIX @ [*path[-1], *controller(path[-1], h), 1])
    np.testing.assert_allclose(found.lowest[-1], [np.min(path, axis=0)] * 5, atol=1e-12)
    np.testing.assert_allclose(found.highest[-1], [np.max(path, axis=0)] * 5, atol=1e-12)
    wild = robustness(LQR(), controller, [CART._replace(parameters=1e30 * CART_MATRIX)], rng(), 2)
    assert wild.excess == np.inf and wild.is_unstable and (wild.highest == np.inf).all()


def test_the_robustness_of_a_searched_law_matches_exact_reoptimisation():
    task, models = heater(controller=SEARCHED, horizon=8), draws(HEATER, 0.4, 4)[1:]
    controller = SEARCHED.build(task, [25.0, 2.0])
    found = robustness(SEARCHED, controller, models, rng(), effort=0.5).excess
    for model, excess in zip(models, found, strict=True):

        def cost(gains, model=model):
            row = [[-gains[1], gains[0] + 30 * gains[1]]]
            return exact_cost(task, model, AffineController(task, np.tile(row, (8, 1, 1))))

        least = minimize(cost, [25.0, 2.0], bounds=[(-50, 100), (-5, 20)], tol=1e-7).fun
        assert excess == pytest.approx(cost([25.0, 2.0]) - least, rel=0.05, abs=0.3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ParametricLaw(pi_law, 0, 1, memory=-1), "memory is -1"),
        (lambda: ParametricLaw(pi_law, 0, 1, uses_model="yes"), "True or False"),
        (lambda: heater(controller=ParametricLaw(pi_law, [0, 0], 1, memory=1)), "raised"),
        (
            lambda: heater(controller=ParametricLaw(pi_law, [0, 0], 1, memory=2, uses_model=True)),
            "2 for the memory",
        ),
        (lambda: PI.build(heater(), [1.0, 2.0]), "then the model's 4 parameters"),
        (lambda: LQR().averaged(heater(), [], rng()), "models is empty"),
        (lambda: heater(delay=300), "300 of them remembered inputs"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_no_curvature_leaks_to_the_hills_that_the_controller_never_meets():
    scorer = make("hills").unwrapped.scorer
    own = np.diag(scorer.task.controller.design_hessian(scorer.task, scorer.model, rng()))
    assert own[2:].max() < 1e-5 * own[:2].min()
