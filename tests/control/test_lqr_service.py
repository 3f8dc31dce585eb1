"""LQR past its horizon, with missing readings, under loads, and from its file."""

import dataclasses
import functools
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, cart_task, rng
from heater_rig import HEATER, Plain, heater
from house import START, USUAL, house, matrices
from scipy.linalg import solve_discrete_are
from test_lqr_signals import controller_of, random_forecast

from gym_taskexp import LQR, GreyBox, InputError, Task, load_controller, save_controller
from gym_taskexp.control.evaluation.robustness import robustness
from gym_taskexp.task import Model

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")
CART = Model(CART_MATRIX, np.full(2, 0.01))
BOTH = {"steady": True, "offset_free": True}
CONSTANT = {"outside": 3.0, "fan": 0.4, "target": 20.0, "price": 2.0}


def synthesised(task, model, **options):
    task = dataclasses.replace(task, controller=LQR(**options))
    return task.controller.optimise(task, model, rng(), 0.01)


def test_steady_gains_are_those_of_the_algebraic_equation():
    a, b, _ = matrices("features", CONSTANT, 0)
    to_go = solve_discrete_are(a, b[:, None], np.diag([0, 1.0]), 0.2)
    expected = -b @ to_go @ a / (0.2 + b @ to_go @ b)
    for steady, h in ((True, 0), (True, 15), (False, 16), (False, 10**9)):
        inputs = controller_of("features", steady=steady).batch(np.eye(3, 2), h, CONSTANT)
        np.testing.assert_allclose((inputs[:2] - inputs[2]).ravel(), expected, rtol=1e-8)


def test_averaged_steady_gains_do_not_let_up():
    task = dataclasses.replace(cart_task(), controller=LQR(steady=True))
    models = [CART._replace(parameters=CART_MATRIX * scale) for scale in (1, 0.999, 1.001)]
    steady, averaged = (task.controller.averaged(task, m, rng()) for m in (models[:1], models))
    np.testing.assert_allclose(averaged.law.gains[-1], steady.law.gains[0], rtol=0.05)


def test_a_law_without_its_model_runs_on_unless_its_cost_was_still_changing():
    controller = synthesised(heater(), HEATER)
    bare = LQR().build(controller.task, controller.parameters)
    for h, y in enumerate([20.0, np.nan, *[29.0] * 60]):
        inputs = controller([y], h), bare([y], h)
    np.testing.assert_allclose(*inputs, rtol=0.01)
    ramp = cart_task(cost=Plain(lambda x, u, h: (x[0] - h) ** 2 + u @ u))
    with pytest.raises(InputError, match="rebuilt without its model"):
        LQR().build(ramp, synthesised(ramp, CART).parameters)([0, 0], ramp.horizon)


@pytest.mark.parametrize("sensor_var", [0.0, 0.1])
def test_missing_readings_are_bridged_as_by_a_textbook_filter(sensor_var):
    model = CART._replace(sensor_var=sensor_var)
    controller = synthesised(cart_task(sensor_var=sensor_var), model, steady=True)
    gain = controller.law.gains[0]
    a = CART_MATRIX[:, :2]
    generator = rng()
    readings = generator.normal(0, 1, (40, 3, 2))
    readings[3:][generator.random((37, 3, 2)) < 0.4] = np.nan
    readings[0] = 0.0
    inputs = np.array([controller.batch(y, h) for h, y in enumerate(readings)])
    for rig in range(3):
        x, covariance = np.zeros(2), np.zeros((2, 2))
        for y, u in zip(readings[:, rig], inputs[:, rig], strict=True):
            c = np.eye(2)[~np.isnan(y)]
            innovation = c @ covariance @ c.T + sensor_var * np.eye(len(c))
            filter_gain = covariance @ c.T @ np.linalg.pinv(innovation)
            x = x + filter_gain @ (y[~np.isnan(y)] - c @ x)
            np.testing.assert_allclose(u, gain @ np.append(x, 1), atol=1e-7)
            x = CART_MATRIX @ [*x, *u, 1]
            covariance = a @ (covariance - filter_gain @ c @ covariance) @ a.T + 0.01 * np.eye(2)


def tank_rates(x, u, p):
    """Johansson's quadruple tank."""
    out = p.outlet * np.sqrt(np.abs(x))
    return (
        out[2] - out[0] + 0.7 * p.pump * u[0],
        out[3] - out[1] + 0.6 * p.pump * u[1],
        0.4 * p.pump * u[1] - out[2],
        0.3 * p.pump * u[0] - out[3],
    )


def tank_cost(x, u, d):
    return (x[0] - d.level) ** 2 + (x[1] - 12.15) ** 2 + 0.5 * (u[0] - 3) ** 2 + (u[1] - 3) ** 2


def lower_levels(x, u, p):
    return x[0], x[1]


def reactor_rates(x, u, p):
    reaction = x[0] * np.exp(8750 * (1 / 350 - 1 / x[1]))
    return 1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + p.cooling * (u[0] - x[1])


def plant(rates, x, u, duration, load):
    """One step by the midpoint rule, apart from the library's integrator."""
    for _ in range(4):
        middle = x + duration / 8 * (np.array(rates(x, u)) + load)
        x = x + duration / 4 * (np.array(rates(middle, u)) + load)
    return x


TANK = {"outlet": 0.1, "pump": 0.1 * 12.15**0.5 / 2.7}  # it rests at 18.15 and 12.15 under u = 3
TANK_START = np.array([18.15, 12.15, 2.4, 1.35])


@functools.cache
def tank_controller(sensors, offset_free=True):
    measure = lower_levels if sensors == 2 else None
    task = Task(
        model=GreyBox(rates=tank_rates, measure=measure, sample_time=10.0, parameters=TANK),
        states=4, inputs=2, exogenous={"level": 18.15}, cost=tank_cost, horizon=60, power=None,
        start=TANK_START, bounds=(0, 5), controller=LQR(steady=True, offset_free=offset_free),
    )  # fmt: skip
    return task.synthesise(TANK, noise_var=1e-4, sensor_var=1e-3)


def run_tanks(controller, steps, load, pump=TANK["pump"]):
    """The errors of the lower levels at each step, under `load(h)`."""
    real = SimpleNamespace(**TANK | {"pump": pump})
    x = TANK_START
    errors = []
    for h in range(steps):
        u = controller(x[: controller.task.output_dim], h)
        x = plant(functools.partial(tank_rates, p=real), x, u, 10.0, load(h))
        errors.append(x[:2] - TANK_START[:2])
    return np.array(errors)


@pytest.mark.parametrize("sensors", [2, 4])
def test_a_leak_and_a_weak_pump_leave_the_tanks_no_steady_error(sensors):
    faults = {"load": lambda h: [-0.04, 0, 0.02, 0], "pump": 0.8 * TANK["pump"]}
    assert abs(run_tanks(tank_controller(sensors, False), 150, **faults)[-1]).max() > 0.5
    assert abs(run_tanks(tank_controller(sensors), 150, **faults)[-1]).max() < 1e-3


def test_a_load_that_saturates_the_pumps_winds_nothing_up():
    recoveries = [
        run_tanks(tank_controller(2), end + 60, lambda h, end=end: [-0.4 * (h < end), 0, 0, 0])
        for end in (80, 400)
    ]
    assert recoveries[0][79, 0] < -3  # the pumps cannot keep up
    np.testing.assert_allclose(recoveries[0][-60:], recoveries[1][-60:], atol=0.01)
    assert abs(recoveries[1][-1]).max() < 0.02


def test_a_warmer_feed_leaves_an_unstable_reactor_no_steady_error():
    model = GreyBox(
        rates=reactor_rates, measure=Plain(lambda x, u, p: x[1:]), sample_time=0.05,
        parameters={"cooling": 2.092},
    )  # fmt: skip
    task = Task(
        model=model, states=2, inputs=1, horizon=80, power=None, start=[0.5, 350.0],
        cost=Plain(lambda x, u: (x[1] - 350) ** 2 + 0.1 * (u[0] - 300) ** 2), bounds=(250, 350),
        controller=LQR(),
    )  # fmt: skip
    rates = functools.partial(reactor_rates, p=SimpleNamespace(cooling=2.092))
    truth = Model(np.array([2.092]), np.array([1e-7, 1e-3]), np.array([0.04]))
    errors = []
    for offset_free in (False, True):
        controller = synthesised(task, truth, offset_free=offset_free)
        x = np.array([0.5, 350.0])
        for h in range(300):
            x = plant(rates, x, controller([np.nan if h % 7 == 3 else x[1]], h), 0.05, [0, 3.0])
        errors.append(abs(x[1] - 350))
    assert errors[0] > 0.5
    assert errors[1] < 1e-3


@pytest.mark.parametrize("changes", [{}, {"delay": 2}, {"sensor_var": 0.1}], ids=str)
def test_a_force_leaves_an_integrator_no_steady_error_in_a_model_without_noise(changes):
    matrix = np.array([[1, 0.2, 0, 0], [0, 1, 0.3, 0]])
    model = Model(matrix, np.zeros(2), changes.get("sensor_var", 0.0))
    controller = synthesised(cart_task(**changes), model, offset_free=True)
    x = np.zeros(2)
    queue = [0.0] * changes.get("delay", 0)
    for h in range(250):
        queue.append(controller(x, h)[0])
        x = matrix @ [*x, 1.3 * queue.pop(0) + 0.5, 1]
    assert x[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*no polynomial")
@pytest.mark.parametrize(("kind", "options"), [("features", BOTH), ("physical", {})])
def test_the_documented_program_follows_a_forecast(kind, options):
    page = (ROOT / "docs/lqr.md").read_text(encoding="utf-8")
    scope = {"np": np}
    exec(re.search(r"class Regulator.*?return u\n", page, re.DOTALL)[0], scope)
    controller = controller_of(kind, **options)
    program = scope["Regulator"](json.loads(json.dumps(controller.describe())), 16)
    generator = rng()
    for h in range(19):
        forecast = random_forecast(generator)
        table = controller.task.course.told(h, forecast).window(h, 8)
        y = generator.normal(16, 1, controller.task.output_dim)
        y[0] = np.nan if h in (4, 5) else y[0]
        tolerance = 1e-5 if kind == "features" else 0.01  # rates give no polynomial in the fan
        assert program(y, h, table, 30) == pytest.approx(controller(y, h, forecast), abs=tolerance)


def test_a_description_says_when_the_signals_enter_in_no_polynomial():
    task, model = house("features")
    for goal, flaw in ((abs, "misses by"), (np.sqrt, "leaves it out")):
        cost = Plain(lambda x, u, d, goal=goal: (x[0] - goal(d.price)) ** 2 + u @ u)
        changed = dataclasses.replace(task, cost=cost, exogenous=CONSTANT | {"price": 0.0})
        with pytest.warns(RuntimeWarning, match=f"the cost is no polynomial.*{flaw}"):
            synthesised(changed, model).describe()


@pytest.mark.parametrize("options", [{}, BOTH])
def test_a_loaded_controller_serves_as_the_saved_one(options, tmp_path):
    for task, model in ((cart_task(), CART), (heater(), HEATER), house("features")):
        controller = synthesised(task, model, **options)
        save_controller(controller, tmp_path)
        loaded = load_controller(tmp_path, controller.task)
        readings = rng().normal(20, 1, (task.horizon + 3, task.output_dim))
        readings[2:4, 0] = np.nan
        for h, y in enumerate(readings):
            assert loaded(y, h) == controller(y, h)
    other = dataclasses.replace(task, controller=LQR(steady=not options.get("steady")))
    with pytest.raises(InputError, match="the class's"):
        load_controller(tmp_path, other)


def test_a_controller_loads_on_another_usual_course(tmp_path):
    controller = controller_of("features", offset_free=True)
    save_controller(controller, tmp_path)
    tomorrow = USUAL | {"fan": 0.1, "target": np.linspace(16, 22, 20)}
    task = dataclasses.replace(controller.task, exogenous=tomorrow)
    loaded = load_controller(tmp_path, task)
    for again in (loaded, task.controller.build(task, loaded.parameters)):
        assert again(START, 0) == controller(START, 0, exogenous=tomorrow)
        assert again(START, 1) == pytest.approx(controller(START, 1))


def test_too_many_unknowns_get_the_plain_hessian_with_a_warning(monkeypatch):
    monkeypatch.setattr("gym_taskexp.control.lqr.synthesis.MOST_SYNTHESES", 71)
    with pytest.warns(RuntimeWarning, match="too many unknowns"):
        found = LQR(offset_free=True).design_hessian(cart_task(), CART, rng())
    np.testing.assert_array_equal(found, LQR().design_hessian(cart_task(), CART, rng()))


def test_loads_are_learnt_alike_in_any_units_and_with_twin_sensors():
    def levels(unit):
        def step(x, u, p):
            return 0.9 * x[0] + unit * p.gain * u[0], 0.95 * x[1] + 0.05 * x[0] / unit

        measure = Plain(lambda x, u, p: (x[1] * unit, x[1]))
        task = Task(
            model=GreyBox(step=Plain(step), measure=measure, parameters={"gain": 0.3}),
            cost=Plain(lambda x, u: (x[1] - 1) ** 2 + 0.5 * (u[0] - 1 / 3) ** 2),
            states=2, inputs=1, horizon=20, power=1.0, controller=LQR(offset_free=True),
        )  # fmt: skip
        noise_var = 1e-4 * np.array([unit**2, 1])
        controller = task.controller.optimise(
            task, Model(np.array([0.3]), noise_var, noise_var), rng(), 0.01
        )
        path = [np.zeros(2)]
        for h in range(200):
            x = path[-1]
            u = controller([x[1] * unit, x[1]], h)
            path.append(np.array(step(x, u, SimpleNamespace(gain=0.2))) - [0, 0.01])
        return np.array(path)[:, 1]

    found = levels(1e6)
    np.testing.assert_allclose(found, levels(1e-6), atol=1e-6)
    assert found[-1] == pytest.approx(1, abs=1e-4)


def test_a_slow_controller_is_judged_on_the_rollouts_that_it_can_afford():
    controller = synthesised(cart_task(), CART)
    controller.affordable_rollouts = 12
    assert robustness(LQR(), controller, [CART] * 4, rng()).lowest.shape == (4, 3, 2)


def test_an_option_must_be_true_or_false():
    with pytest.raises(InputError, match="steady is 'yes': give True or False"):
        LQR(steady="yes")
