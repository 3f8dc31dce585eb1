import copy
import pickle

import numpy as np
import pytest
from predictive import CART, CART_MATRIX, TANK, TANK_TRUTH, cart_cost, changed, run_cart
from scipy.linalg import solve_discrete_are

from gym_taskexp import LQR, MPC, GreyBox, InputError, Parameter, load_controller, save_controller
from gym_taskexp.control.base import NoControllerWarning

WALLED = changed(CART, bounds=(-2, 2), max_change=0.5, state_bounds={"speed": (-0.5, 0.5)})


def test_without_limits_it_is_lqr():
    task = changed(CART, exogenous={"target": np.where(np.arange(25) < 12, 1.0, -0.5)})
    _, inputs = run_cart(task.synthesise(CART_MATRIX), 25)
    _, of_lqr = run_cart(changed(task, controller=LQR()).synthesise(CART_MATRIX), 25)
    assert inputs == pytest.approx(of_lqr, abs=1e-3)


@pytest.mark.parametrize("horizon", [1, 4])
def test_the_terminal_cost_makes_any_look_ahead_the_steady_lqr(horizon):
    a, b = CART_MATRIX[:, :2], CART_MATRIX[:, 2:]
    value = solve_discrete_are(a, b, np.diag([1.0, 0.1]), [[0.01]])
    gain = b.T @ value @ a / (0.01 + b.T @ value @ b)
    controller = changed(CART, controller=MPC(horizon), horizon=80).synthesise(CART_MATRIX)
    states, inputs = run_cart(controller, 100)
    assert inputs == pytest.approx(-(states[:-1] - [1.0, 0.0]) @ gain[0], abs=5e-3)


@pytest.mark.parametrize("delay", [0, 2])
def test_it_keeps_every_limit_and_rides_them_past_the_episode(delay):
    controller = changed(WALLED, delay=delay).synthesise(CART_MATRIX)
    states, inputs = run_cart(controller, 70, delay=delay)
    assert 0.495 < states[:, 1].max() <= 0.5
    assert np.abs(np.diff(inputs, prepend=0.0)).max() == pytest.approx(0.5, abs=1e-12)
    assert states[-1] == pytest.approx([1.0, 0.0], abs=1e-2)
    assert controller.plan.inputs.shape == (25, 1)


def test_a_limit_that_cannot_be_kept_is_broken_least_and_named():
    controller = WALLED.synthesise(CART_MATRIX)
    assert controller([0.0, 1.0], 0) == pytest.approx([-0.5], abs=1e-4)
    plan = controller.plan
    assert plan.inputs[:3, 0] == pytest.approx([-0.5, -1.0, -1.5], abs=1e-4)
    assert plan.violations == {"speed ≤ 0.5": pytest.approx(0.95 - 0.05 - 0.5, abs=1e-4)}
    assert "speed ≤ 0.5" in plan.plot().get_suptitle()
    controller([0.0, 0.0], 0)
    assert (controller.plan.status, controller.plan.violations) == ("converged", {})


def test_the_multipliers_are_what_a_tighter_limit_costs():
    def cost_and_plan(speed):
        task = changed(CART, state_bounds={"speed": (None, speed)})
        controller = task.synthesise(CART_MATRIX)
        controller([0.0, 0.0], 0)
        plan = controller.plan
        return cart_cost(plan.states, plan.inputs[:, 0]), plan

    slope = (cost_and_plan(0.59)[0] - cost_and_plan(0.61)[0]) / 0.02
    assert cost_and_plan(0.6)[1].multipliers["speed ≤ 0.6"].sum() == pytest.approx(slope, rel=0.01)


def test_a_limit_follows_a_forecast():
    signals = {"target": 5.0, "cap": 2.0}
    task = changed(CART, exogenous=signals, constraints=lambda x, u, p, d: (x[1] - d.cap,))
    controller = changed(task, bounds=(-1, 1), controller=MPC(15)).synthesise(CART_MATRIX)
    caps = np.where(np.arange(30) < 12, 2.0, 0.2)
    states, _ = run_cart(lambda x, h: controller(x, h, {"cap": caps} if h == 0 else None), 30)
    assert states[:12, 1].max() > 0.5
    assert states[12:, 1] == pytest.approx(0.199, abs=1e-3)


def test_offset_free_removes_a_load_and_does_not_wind_up():
    task = changed(CART, bounds=(-2, 2), noise_var=1e-6, controller=MPC(10))
    plain, _ = run_cart(task.synthesise(CART_MATRIX), 150, load=-1.0)
    controller = changed(task, controller=MPC(10, offset_free=True)).synthesise(CART_MATRIX)
    mended, _ = run_cart(controller, 150, load=-1.0)
    assert abs(plain[-1, 0] - 1) > 0.05
    assert mended[-1, 0] == pytest.approx(1.0, abs=2e-3)
    assert controller.plan.disturbance == pytest.approx(-CART_MATRIX[:, 2], abs=1e-3)
    run_cart(controller, 150, load=-3.0)  # more than the force can hold
    assert controller.plan.disturbance == pytest.approx(-3 * CART_MATRIX[:, 2], abs=1e-3)


def test_missing_readings_are_bridged_and_wild_ones_survived():
    controller = WALLED.synthesise(CART_MATRIX)
    _, whole = run_cart(controller, 25)
    _, gapped = run_cart(lambda x, h: controller([np.nan, x[1]] if h % 3 else x, h), 25)
    assert gapped == pytest.approx(whole, abs=1e-3)
    wild = {3: 1e12, 5: -1e300}
    states, inputs = run_cart(lambda x, h: controller(x + wild.get(h, 0.0), h), 90)
    assert np.abs(inputs).max() <= 2
    assert states[-1, 0] == pytest.approx(1.0, abs=0.05)


def test_an_angle_is_held_across_its_wrap():
    model = GreyBox(
        step=lambda x, u, p: (x[0] + p.gain * u[0],),
        parameters={"gain": Parameter(0.2, 0.1, 1)},
        sensor_var=1e-4,
        start_std=0.1,
    )
    task = changed(TANK, model=model, angles=["level"], state_bounds=None, start=3.0)
    controller = changed(task, exogenous={"target": 3.5}, controller=MPC(5)).synthesise([0.2])
    angle = 3.0
    for h in range(30):
        angle += 0.2 * controller([(angle + np.pi) % (2 * np.pi) - np.pi], h)[0]
    assert angle == pytest.approx(3.5, abs=1e-2)


def test_a_rig_that_is_not_at_the_tasks_start_is_found_at_once():
    controller = TANK.synthesise(TANK_TRUTH)
    controller([0.7], 0)
    assert controller.plan.estimate == pytest.approx([0.7], abs=0.02)


def test_copies_files_and_batches_go_on_exactly_alike(tmp_path):
    task = changed(TANK, controller=MPC(6, offset_free=True))
    controller = task.synthesise(TANK_TRUTH)
    save_controller(controller, tmp_path / "controller.json")
    readings = np.linspace(0.0, 1.0, 20)[:, None]
    inputs = [controller(y, h) for h, y in enumerate(readings)]
    loaded = load_controller(tmp_path / "controller.json", task)
    together = [loaded.batch([y, 0.5 * y], h)[0] for h, y in enumerate(readings)]
    assert np.array(together) == pytest.approx(np.array(inputs), abs=1e-9)
    twins = copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))
    assert [twin([0.9], 20) for twin in twins] == [controller([0.9], 20)] * 2


def test_a_model_with_no_values_gives_a_stand_in():
    with pytest.warns(NoControllerWarning, match="no finite value"):
        assert changed(CART, start=1.0).synthesise(1e200 * CART_MATRIX)([0.0, 0.0], 0) == [0.0]


def test_bad_arguments_are_named():
    for arguments in ({"horizon": 0}, {"horizon": 2.5}, {"offset_free": "yes"}):
        with pytest.raises(InputError, match=next(iter(arguments))):
            MPC(**arguments)
    with pytest.raises(InputError, match="a horizon of at most"):
        changed(CART, delay=500, horizon=1000)
    with pytest.raises(InputError, match="has not been called"):
        _ = TANK.synthesise(TANK_TRUTH).plan
    with pytest.raises(InputError, match="shape"):
        MPC().build(TANK, np.zeros(3))
