"""LQR on sensors: against a textbook filter, plain simulation, and differences of the true cost."""

import json
import re

import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, cart_task, rng
from heater_rig import BLIND, HEATER, Plain, by_hand, heater, second_difference
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize_scalar

from gym_taskexp import LQR, GreyBox, InputError, Parameter, Task
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.export import controller_content
from gym_taskexp.control.lqr import feature_hessian
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Model

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")
CART = Model(CART_MATRIX, np.full(2, 0.01))
QUIET = HEATER._replace(noise_var=np.zeros(2))


def felt(x, u, p):
    return (x[1] + 5 * p.gain * u[0],)


LOOPS = {
    "hidden state": lambda: (heater(), HEATER),
    "sensor feels a late input": lambda: (heater(1.0, felt, delay=1.5), HEATER),
    "unknown delay": lambda: (
        heater(delay="late", more={"late": Parameter(1, 0, 3)}),
        HEATER._replace(parameters=np.append(HEATER.parameters, 1.4)),
    ),
    "features with a delay": lambda: (cart_task(delay=1.5), CART),
    "features with noisy sensors": lambda: (
        cart_task(sensor_var=0.1),
        CART._replace(sensor_var=0.1),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_exact_cost_and_the_hessian_match_rollouts_and_differences(name):
    task, model = LOOPS[name]()
    scorer = Scorer(task, model)
    best, theta = scorer.optimal_controller, model.parameters
    costs = rollout_costs(task, theta, best, draw_scenarios(task, model, rng(), 4000))
    assert scorer.score(best) == (0, 0, pytest.approx(costs.mean(), abs=4 * costs.std() / 63))
    hessian = LQR().hessian(best, model, rng())
    for shift in rng().normal(0, 1e-3, (2, *theta.shape)) * np.where(theta, theta, 0.1):
        assert second_difference(scorer, shift) == pytest.approx(
            shift.ravel() @ hessian @ shift.ravel(), 2e-3
        )


def test_the_gains_settle_at_those_of_the_steady_riccati_equations():
    task = heater(horizon=200)
    found = LQR().optimise(task, HEATER, rng()).describe()
    rates = np.array([[-0.05, 0, 0.02], [1 / 15, -1 / 15, 0], [0, 0, 0]])
    (a, b), c = np.hsplit(expm(4 * rates)[:2], [2]), np.array([[0.0, 1.0]])
    to_go = solve_discrete_are(a, b, c.T @ c, 0.01)
    covariance = solve_discrete_are(a.T, c.T, np.diag(HEATER.noise_var), 0.04)
    np.testing.assert_allclose(found["gain"][0], -b.T @ to_go @ a / (0.01 + b.T @ to_go @ b), 1e-3)
    filter_gain = covariance @ c.T / (covariance[1, 1] + 0.04)
    np.testing.assert_allclose(found["filter"]["L"][-1], filter_gain, 1e-3)


def test_the_hessian_ignores_what_data_cannot_see_and_copes_with_a_bound():
    hessian = LQR().design_hessian(heater(), HEATER, rng())
    assert BLIND @ hessian @ BLIND < 1e-9 * np.diag(hessian) @ BLIND**2
    on_bound = heater(more={"lag": Parameter(20.0, 15.0, 500)})
    np.testing.assert_allclose(LQR().design_hessian(on_bound, HEATER, rng()), hessian, rtol=0.02)


def test_with_no_uncertainty_the_loop_is_open_and_its_cost_exact_even_where_it_saturates():
    task = heater(bounds=(0, 35))
    controller = LQR().optimise(task, QUIET, rng())
    assert controller.is_open_loop
    assert controller([99.0], 0) == [35]
    assert not LQR().optimise(heater(start_std=1.0), QUIET, rng()).is_open_loop
    assert exact_cost(task, QUIET, controller) == pytest.approx(
        by_hand(task, QUIET, controller), 1e-4
    )
    assert exact_cost(heater(bounds=(0, 25)), HEATER, LQR().optimise(task, HEATER, rng())) is None


def test_the_documented_lines_run_the_controller_and_its_parameters_rebuild_it():
    task = heater(1.0, felt, delay=1.5, bounds=(0, 35), angles={"T": 50.0})
    controller, scope = LQR().optimise(task, HEATER, rng()), {}
    page = (ROOT / "docs/controllers.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-3:]), scope)
    content, inputs = json.loads(json.dumps(controller_content(controller))), []
    readings = (rng().normal(25, 4, (25, 1)) + 25) % 50 - 25
    scope["run_lqr"](content, iter(readings).__next__, inputs.append)
    assert (content["format_version"], content["outputs"], content["sample_time"]) == (2, ["T"], 4)
    for again in (controller, controller, LQR().build(task, controller.parameters)):
        np.testing.assert_allclose([again(y, h) for h, y in enumerate(readings)], inputs, atol=1e-9)
    with pytest.raises(InputError, match="hold its filter too"):
        LQR().build(task, controller.parameters[1:])


def test_a_controller_of_the_plain_state_keeps_the_first_format():
    content = controller_content(LQR().optimise(cart_task(), CART, rng()))
    keys = "format_version states inputs horizon sample_time clip_low clip_high law gain offset"
    keys += " steady_gain steady_offset estimate"  # which a reader of that format can ignore
    assert (list(content), content["format_version"]) == (keys.split(), 1)


def test_wrapped_readings_cost_nothing():
    # The goal is at 1, where the reading jumps to −1.
    tasks = cart_task(angles={"position": 2.0}), cart_task()
    scenarios = draw_scenarios(tasks[0], CART, rng(), 64)
    costs = [
        rollout_costs(t, CART_MATRIX, LQR().optimise(t, CART, rng()), scenarios) for t in tasks
    ]
    np.testing.assert_allclose(*costs)


def tank_task(unit, **changes):
    """Two tanks, with the hidden level in other units."""

    def step(x, u, p):
        flow = np.sqrt(max(x[0] / unit, 0.0))
        return (
            x[0] + unit * (p.pump * u[0] - p.upper * flow),
            x[1] + p.inflow * flow - p.lower * np.sqrt(max(x[1], 0.0)),
        )

    model = GreyBox(
        step=Plain(step),
        parameters={name: Parameter(0.3, 0) for name in ("pump", "upper", "inflow", "lower")},
        measure=Plain(lambda x, u, p: x[1:]),
    )
    cost = Plain(lambda x, u: (x[1] - 5) ** 2 + 0.3 * u[0] ** 2)
    settings = {"cost": cost, "horizon": 30, "power": None, "controller": LQR()}
    return Task(model=model, states=2, inputs=1, **settings | changes)


TANKS = Model(np.array([0.4, 0.4, 0.48, 0.32]), np.zeros(2), np.zeros(1))


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_a_nonlinear_model_is_linearised_at_its_cheapest_equilibrium_in_any_units(unit):
    def resting(u):
        return [unit * u**2, (1.5 * u) ** 2], [u]

    u = minimize_scalar(lambda u: ((1.5 * u) ** 2 - 5) ** 2 + 0.3 * u**2, bounds=(0, 9)).x
    task = tank_task(unit)  # it starts empty, where the outflow has no slope
    found, expected = (f.optimise(task, TANKS, rng()) for f in (LQR(), LQR(about=resting(u))))
    np.testing.assert_allclose(found.law.gains[:-3], expected.law.gains[:-3], rtol=0.01)
    hessian, blind = LQR().hessian(found, TANKS, rng()), TANKS.parameters * [2, 1, -1, 0]
    assert blind @ hessian @ blind < 1e-5 * np.diag(hessian) @ blind**2
    weak = LQR().optimise(tank_task(unit, bounds=(0, 1)), TANKS, rng())
    at_bound = LQR(about=resting(1.0)).optimise(task, TANKS, rng())
    np.testing.assert_allclose(weak.law.dynamics[0, 1], at_bound.law.dynamics[0, 1], 0.01, 1e-3)


def test_the_hessian_of_a_nonlinear_model_holds_near_its_equilibrium():
    scorer = Scorer(tank_task(1.0, start=[2.1, 4.8]), TANKS)
    shift = 0.01 * TANKS.parameters * [1, -1, 0.5, 0.3]
    assert second_difference(scorer, shift, 2) == pytest.approx(
        shift @ scorer.hessian[0] @ shift, rel=0.05
    )


def test_a_point_with_no_slope_gives_a_stand_in():
    model = GreyBox(step=Plain(lambda x, u, p: p.a * np.sqrt(x) + u), parameters={"a": 1.0})
    settings = {"cost": Plain(lambda x, u: x @ x + u @ u), "horizon": 3, "power": 1.0, "start": 1.0}
    task = Task(model=model, states=1, inputs=1, controller=LQR(about=([-1], [0])), **settings)
    with pytest.warns(RuntimeWarning, match="no finite slope"):
        assert task.controller.optimise(task, Model(np.ones(1), np.ones(1)), rng())([1.0], 0) == 0


def test_both_ways_to_differentiate_the_riccati_recursion_agree(monkeypatch):
    found = []
    for by_sums in (False, True):
        monkeypatch.setattr(feature_hessian, "prefers_sums", lambda *_, answer=by_sums: answer)
        found.append(LQR().design_hessian(cart_task(delay=1), CART, rng()))
    np.testing.assert_allclose(*found, atol=1e-9)


def test_the_hessian_discounts_the_steps_at_which_the_input_is_saturated():
    scorer = Scorer(heater(bounds=(-50, 30), horizon=40), QUIET)
    assert scorer.optimal_controller([20.0], 0) == [30]
    for shift in 1e-3 * np.diag(HEATER.parameters):
        assert second_difference(scorer, shift) == pytest.approx(
            shift @ scorer.hessian[0] @ shift, rel=0.1
        )
