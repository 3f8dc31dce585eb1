"""A task that leaves out its control problem can be fitted, and says what it lacks for the rest."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from agents import TaskDrivenAgent, design_experiment, fit_logs
from agents.cli.main import main
from gym_taskexp import LQR, GreyBox, InputError, Parameter, Task, TaskEnv, Trajectory
from gym_taskexp.task import Model

REACTION = Task(
    model=GreyBox(
        rates=lambda x, u, p: (-p.k1 * x[0], p.k1 * x[0] - p.k2 * x[1]),
        measure=lambda x, u, p: (x[1],),
        outputs=["B"],
        sample_time=0.1,
        start_std=0,
        parameters={"k1": Parameter(1.5, 0.01, 50), "k2": Parameter(0.3, 0.01, 50)},
    ),
    states=["A", "B"],
    start=[5, 0],
    noise_var=0,
)
LAG = Task(features=lambda x, u: (x[0], u[0]), states=["x"], inputs=["u"])
DECAY = Task(features=lambda x, u: (x[0],), states=["x"], inputs=[])
CONTROL = {"cost": lambda x, u: x @ x + u @ u, "horizon": 20, "power": 1.0, "controller": LQR()}


def lag_run():
    u, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
    return Trajectory(lfilter([0, 1], [1, -0.9], 0.5 * u + 0.01 * noise, axis=0), u[:-1])


def test_a_reaction_with_no_input_gets_scipys_estimate_and_errors():
    def product(t, k1, k2):
        return 5 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))

    t = np.arange(60) * 0.1
    y = product(t, 2.0, 0.5) + np.random.default_rng(0).normal(0, 0.03, 60)
    estimate, covariance = curve_fit(product, t, y, [1.5, 0.3])
    fit = fit_logs(REACTION, pl.DataFrame({"time": t, "B": y}))
    assert fit.estimate == pytest.approx(estimate, rel=1e-3)
    assert fit.errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.1)
    assert fit.validation.free_run < 0.05
    assert fit.controller is None and fit.warnings == []
    assert "the task has no inputs, cost, horizon or controller" in fit.summary()


def test_the_command_fits_features_with_no_input(tmp_path, capsys):
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=300))
    pl.DataFrame({"x": x}).write_csv(tmp_path / "log.csv")
    arguments = [f"{__file__}:DECAY", str(tmp_path / "log.csv"), "--out", str(tmp_path / "fit")]
    assert main(["fit", *arguments]) == 0
    estimate = pl.read_csv(tmp_path / "fit" / "estimate.csv")["estimate"][0]
    assert estimate == pytest.approx(x[1:] @ x[:-1] / (x[:-1] @ x[:-1]), rel=1e-6)
    assert (tmp_path / "fit" / "validation.png").exists()
    assert not (tmp_path / "fit" / "controller.json").exists()
    assert "warning" not in "".join(capsys.readouterr())
    assert fit_logs(DECAY, Trajectory(x[:, None])).estimate == pytest.approx(estimate)


def test_the_control_problem_can_be_added_later_and_leaves_the_estimate_alone():
    alone = fit_logs(LAG, lag_run())
    whole = fit_logs(replace(LAG, **CONTROL), lag_run())
    assert np.array_equal(alone.estimate, whole.estimate)
    assert alone.controller is None and whole.controller is not None


def test_copies_leave_out_the_same_parts():
    for twin in (replace(LAG, noise_var=1), copy.deepcopy(LAG), pickle.loads(pickle.dumps(LAG))):
        assert twin.left_out == ("cost", "horizon", "controller")


@pytest.mark.parametrize("name", ["cost", "horizon", "controller"])
def test_whatever_needs_the_control_problem_names_the_missing_part(name):
    task = replace(LAG, **{key: value for key, value in CONTROL.items() if key != name})
    model = Model(np.array([[0.9, 0.5]]), np.ones(1))
    for use in (
        design_experiment,
        TaskDrivenAgent,
        lambda task: TaskEnv(task, model.parameters, noise_var=1),
        lambda task: task.controller.optimise(task, model, np.random.default_rng(0)),
        lambda task: fit_logs(task, lag_run(), synthesis="averaged"),
    ):
        with pytest.raises(InputError, match=f"the task has no {name}, so .* give it {name}="):
            use(task)
    with pytest.raises(InputError, match=f"{name} is None"):
        replace(task, **{name: None})


def test_a_design_names_all_that_it_lacks_at_once():
    with pytest.raises(InputError, match="has no cost, horizon, controller or power"):
        design_experiment(LAG)
