"""LQR under exogenous signals: against dense least squares, rollouts and the true cost."""

import copy
import pickle

import numpy as np
import pytest
from conftest import rng
from heater_rig import Plain, second_difference
from house import HORIZON, START, USUAL, best_inputs, house, reading, stepped
from scipy.optimize import minimize_scalar

from gym_taskexp import LQR, GreyBox, InputError, Task
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.lqr import feature_hessian
from gym_taskexp.control.lqr.synthesis import NotOptimalWarning
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Model

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")
KINDS = ["features", "physical"]


def controller_of(kind, **options):
    task, model = house(kind, **options)
    return task.controller.optimise(task, model, rng(), 0.01)


def random_forecast(generator):
    ranges = {"outside": (-10, 15), "fan": (0, 1), "target": (16, 24), "price": (0.1, 5)}
    return {k: generator.uniform(*ends, generator.integers(1, 9)) for k, ends in ranges.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_usual_course_is_previewed(kind):
    controller = controller_of(kind)
    x = START
    for h, best in enumerate(best_inputs(kind, START, USUAL, HORIZON)):
        u = controller(reading(kind, x, {k: v[h] for k, v in USUAL.items()}), h)
        assert u == pytest.approx(best, abs=2e-3)
        x = stepped(kind, x, u, USUAL, h)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_input_is_optimal_for_the_latest_forecast(kind, steady):
    controller = controller_of(kind, steady=steady)
    generator = rng()
    x = START
    forecast = random_forecast(generator)
    for h in range(HORIZON + 3):
        u = controller(reading(kind, x, forecast), h, exogenous=forecast)
        steps = 45 if steady or h >= HORIZON else HORIZON - h
        assert u == pytest.approx(best_inputs(kind, x, forecast, steps)[0], rel=1e-3, abs=2e-3)
        # The weather then goes where the next forecast starts, and not where this one said.
        following = random_forecast(generator)
        weather = [forecast["outside"][0], following["outside"][0]]
        x = stepped(kind, x, u, forecast | {"outside": weather})
        forecast = following


@pytest.mark.parametrize(
    "case",
    ["features", "features offset_free", "physical", "physical steady", "physical offset_free"],
)
def test_the_exact_cost_and_the_hessian_hold_along_the_usual_course(case):
    kind, *options = case.split()
    task, model = house(kind, **dict.fromkeys(options, True))
    scorer = Scorer(task, model)
    best = scorer.optimal_controller
    costs = rollout_costs(task, model.parameters, best, draw_scenarios(task, model, rng(), 2000))
    assert exact_cost(task, model, best) == pytest.approx(costs.mean(), abs=4 * costs.std() / 44)
    hessian = task.controller.hessian(best, model, rng())
    shift = rng().normal(0, 1e-3, task.shape)
    assert second_difference(scorer, shift, 4) == pytest.approx(
        shift.ravel() @ hessian @ shift.ravel(), rel=0.01
    )


def test_both_ways_to_differentiate_a_changing_recursion_agree(monkeypatch):
    found = []
    for by_sums in (False, True):
        monkeypatch.setattr(feature_hessian, "prefers_sums", lambda *_, answer=by_sums: answer)
        found.append(LQR().design_hessian(*house("features"), rng()))
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_averaged_gains_lower_the_mean_cost_along_the_course(kind):
    task, model = house(kind)
    models = [model._replace(parameters=model.parameters * scale) for scale in (1, 0.9, 0.95)]
    plain, averaged = (task.controller.averaged(task, m, rng(), 0.01) for m in (models[:1], models))
    costs = [np.mean([exact_cost(task, m, c, 4) for m in models]) for c in (plain, averaged)]
    assert costs[1] < costs[0] - 0.1


def test_a_controller_that_is_told_at_every_step_does_not_grow_and_copies_exactly():
    controller = controller_of("physical", offset_free=True)
    sizes = []
    for h in range(60):
        news = {"outside": np.arange(20.0) + h % 3}
        if h % 20 == 19:
            sizes.append(len(pickle.dumps(controller)))
            twins = copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))
            assert {twin([18.0], h, news)[0] for twin in twins} == {controller([18.0], h, news)[0]}
        controller([18.0], h, news)
    assert sizes[2] <= sizes[1]
    rebuilt = controller.task.controller.build(controller.task, controller.parameters)
    for h in (0, 1, 500):
        assert rebuilt([17.0], h, {"fan": h % 2}) == controller([17.0], h, {"fan": h % 2})


def test_news_that_leaves_no_minimum_is_refused_and_changes_nothing():
    controller = controller_of("features")
    with pytest.raises(InputError, match="from h = 3 on, the cost has no minimum"):
        controller(START, 3, exogenous={"price": [1, -50]})
    assert controller(START, 3) == controller_of("features")(START, 3)


def scalar_task(**changes):
    settings = {"states": 1, "inputs": 1, "horizon": 6, "power": 1.0, "controller": LQR()}
    return Task(**settings | changes)


def test_a_nonlinear_model_is_linearised_where_it_rests_under_the_mean_signals():
    def step(x, u, p, d):
        return (x[0] + u[0] + d.rain - p.drain * np.sqrt(abs(x[0])),)

    def cost(x, u, d):
        return (x[0] - d.level) ** 2 + u[0] ** 2

    task = scalar_task(
        model=GreyBox(step=Plain(step), parameters={"drain": 0.8}),
        cost=Plain(cost),
        exogenous={"rain": [0, 0, 0, 1, 2, 3], "level": [7, 9, 9, 9, 9, 11]},
        start=8.0,
    )
    level = minimize_scalar(lambda x: (x - 9) ** 2 + (0.8 * x**0.5 - 1) ** 2, bounds=(1, 20)).x
    law = LQR().optimise(task, Model(np.array([0.8]), np.zeros(1)), rng(), 0.01).law
    np.testing.assert_allclose(law.dynamics[:, 0, 0], 1 - 0.4 / level**0.5, rtol=1e-4)
    np.testing.assert_allclose(np.diff(law.dynamics[:, 0, 1]), [0, 0, 1, 1, 1], atol=1e-9)


def test_structure_that_only_some_signals_break_is_noticed():
    def kinked(x, u, d):
        return x[0] ** 2 + u[0] ** 2 + d.flag * abs(x[0])

    def zoned(x, u, d):
        return x[0] + d.flag * (0.3 < x[0] < 0.31), u[0]

    model = Model(np.array([[0.9, 1.0]]), np.ones(1))
    late = {"flag": [0, 0, 0, 0, 1, 0]}
    plain = {"features": Plain(lambda x, u: (x[0], u[0])), "cost": Plain(kinked)}
    with pytest.raises(InputError, match="cost is not quadratic"):
        scalar_task(exogenous=late, **plain)
    controller = LQR().optimise(scalar_task(exogenous={"flag": 0}, **plain), model, rng(), 0.01)
    with pytest.raises(InputError, match="not a finite quadratic"):
        controller([1.0], 0, exogenous=late)
    task = scalar_task(
        features=Plain(zoned), cost=Plain(lambda x, u: x @ x + u @ u), exogenous=late
    )
    with pytest.warns(NotOptimalWarning, match="model is not affine"):
        LQR().optimise(task, model, rng(), 4)


def test_quadrature_follows_the_signals():
    task = scalar_task(
        features=lambda x, u, d: (np.sin(d.pitch * x[0]), u[0]),
        cost=lambda x, u, d: (x[0] - d.pitch) ** 2 + u[0] ** 2,
        exogenous={"pitch": [0, 2, -1, 3, 1, 0]},
        controller=LQR(about=([0], [0])),
    )
    model = Model(np.array([[0.9, 1.0]]), np.array([0.1]))
    controller = task.controller.optimise(task, model, rng(), 0.01)
    np.testing.assert_allclose(controller.law.dynamics[:, 0, 0], 0.9 * task.course.values[:, 0])
    scenarios = draw_scenarios(task, model, rng(), 10_000)
    costs = rollout_costs(task, model.parameters, controller, scenarios)
    found = exact_cost(task, model, controller, 512)
    assert found == pytest.approx(costs.mean(), abs=4 * costs.std() / 100)
