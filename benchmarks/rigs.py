"""The loop through files on the oven, exploration of Pendulum-v1, and fits of public logs.

python benchmarks/rigs.py [--data FOLDER] [PART ...]

--data names a folder with the public logs, and adds a part for each: silverbox office hppc
"""

import argparse
import contextlib
import functools
import io
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
from common.command import print_row, run_parts
from common.summaries import mean_with_error
from common.trials import EXAMPLES, excess_costs, explored, load_example, over_seeds
from peers.classical_inputs import pseudo_random_binary
from peers.output_error import Log, Simulator
from python_calamine import CalamineWorkbook
from testbeds import recorded

from agents import Fit, fit_logs, make_agent
from agents.cli.main import main as taskexp
from agents.planning.plans import gaussian_plan
from gym_taskexp import Task, read_logs
from gym_taskexp.checks import Array

OVEN_RUNS = 5
OVEN_TRIALS = 100
PENDULUM_EPISODES = 20
PENDULUM_TRIALS = 40
ARROW_FIRST_ROW = 300

TestSignal = Callable[[Task, np.random.Generator, int], Array]


def design_by_command(logs: list[str], inputs_file: str, seed: int) -> None:
    task_name = f"{EXAMPLES}/oven.py:task"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = taskexp(["design", task_name, *logs, "--out", inputs_file, "--seed", str(seed)])
    assert not status, f"taskexp design failed on seed {seed}"


def oven_trial(seed: int, signal: TestSignal | None, hold: int) -> tuple[float, float]:
    """The predicted and the realised excess. With no `signal`, the runs are designed."""
    example = load_example("oven.py")
    task = example.task
    rng = np.random.default_rng(seed)
    logs = []
    with tempfile.TemporaryDirectory() as folder:
        inputs_file = f"{folder}/next.csv"
        for run in range(OVEN_RUNS):
            if signal is None:
                design_by_command(logs, inputs_file, seed)
            else:
                table = np.column_stack([range(task.horizon), signal(task, rng, hold)])
                np.savetxt(inputs_file, table, delimiter=",", header="step")
            logs.append(f"{folder}/run{run}.csv")
            example.run_rig(inputs_file, logs[-1], seed=OVEN_RUNS * seed + run)
        agent = make_agent("gaussian", task)  # it only fits and proposes
        agent.observe(read_logs(logs, task.state_names, task.input_names))
    predicted = example.env.scorer.predicted_excess(agent.posterior.covariates)
    return predicted, example.env.excess_cost(agent.propose())


def oven() -> None:
    """`taskexp design` against test signals of equal energy."""
    methods = {"designed": (None, 0), "gaussian": (gaussian_plan, 1)}
    methods |= {f"binary, held {hold}": (pseudo_random_binary, hold) for hold in (1, 4, 10)}
    print_row(f"oven, {OVEN_RUNS} runs", "predicted", "realised")
    for name, (signal, hold) in methods.items():
        results = over_seeds(oven_trial, OVEN_TRIALS, signal, hold)
        print_row(name, *map(mean_with_error, results.T))


def pendulum_errors(seed: int, env_name: str, agent_name: str) -> Array:
    """The errors in the coefficients of gravity and torque, in percent."""
    example = load_example("pendulum.py")
    agent = explored(getattr(example, env_name), agent_name, seed, PENDULUM_EPISODES)
    estimate = agent.fit()[1, 2:]
    return 100 * np.abs(estimate / [example.GRAVITY, example.TORQUE] - 1)


def pendulum() -> None:
    """Gymnasium's Pendulum-v1, with exact sensors and with noisy ones."""
    agents = ("task_driven", "gaussian")
    title = f"Pendulum-v1, {PENDULUM_EPISODES} episodes"
    print_row(title, "agent", "gravity error, %", "torque error, %", "worst, %")
    for env_name in ("exact", "noisy"):
        for agent in agents:
            errors = over_seeds(pendulum_errors, PENDULUM_TRIALS, env_name, agent)
            print_row(env_name, agent, *map(mean_with_error, errors.T), f"{errors.max():.2g}")

    print_row("Pendulum-v1, noisy", "predicted", "realised")
    noisy = f"{EXAMPLES}/pendulum.py:noisy"
    for agent in agents:
        results = over_seeds(excess_costs, PENDULUM_TRIALS, noisy, agent, PENDULUM_EPISODES)
        print_row(agent, *map(mean_with_error, results.T))


def print_free_runs(title: str, fit: Fit, ours: Array, scipys: Array) -> None:
    """The two free runs' errors, which the peer's simulator has given for both."""
    our_error, scipy_error = (np.sqrt(np.mean(errors**2)) for errors in (ours, scipys))
    print_row(title, "fit_logs", "SciPy", "ratio")
    print_row(
        "free run", f"{our_error:.4g}", f"{scipy_error:.4g}", f"{our_error / scipy_error:.3f}"
    )
    print(fit, end="\n\n")


def silverbox(data: Path) -> None:
    """Fit the multisine, and run free on the arrow."""

    def log_of(name: str) -> Log:
        table = np.loadtxt(data / "silverbox" / name, delimiter=",", skiprows=1, usecols=(0, 1))
        return Log(np.arange(len(table)) / recorded.SILVERBOX_RATE, table[:, :1], table[:, 1])

    task = recorded.silverbox_task()
    fit = fit_logs(task, data / "silverbox/multisine.csv")
    peer = Simulator(task, recorded.duffing, recorded.first_state, 0.13 / recorded.SILVERBOX_RATE)
    scipys, _ = peer.fit(log_of("multisine.csv"))
    errors = [
        1e3 * peer.errors(log_of("arrow.csv"), parameters, np.zeros(2))[ARROW_FIRST_ROW:]
        for parameters in (fit.estimate, scipys)
    ]
    print_free_runs("silverbox, mV", fit, *errors)


def office(data: Path) -> None:
    """Fit four fifths, and run free from the log's start through the last."""
    path = data / "office/demo_data.csv"
    frame = pl.read_csv(path)
    whole = Log(np.arange(float(len(frame))), frame["Ph", "Ta"].to_numpy(), frame["Ti"].to_numpy())
    task = recorded.office_task()
    fit = fit_logs(task, path)
    cut = fit.validation.runs[0].first_step + 1

    earlier = fit_logs(task, frame[:cut], validate=False)
    (prediction,) = earlier.posterior.predictions(earlier.runs, held_out=False)
    peer = Simulator(task, recorded.air_and_wall, recorded.first_state, 0.25)
    ours = peer.errors(whole, earlier.estimate, prediction.free_states[0])
    scipys = peer.errors(whole, *peer.fit(Log(*(column[:cut] for column in whole))))
    print_free_runs("office, °C", fit, ours[cut:], scipys[cut:])


def hppc(data: Path) -> None:
    """Fit all of the multi-pulse log, and run free on it."""
    path = data / "hppc/multipulse_hppc.xlsx"
    table = np.array(CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()[1:])
    log = Log(table[:, 0], table[:, 1:2], table[:, 2])
    task = recorded.hppc_task()
    fit = fit_logs(task, path)
    peer = Simulator(task, recorded.two_lags, recorded.voltage, 0.05)
    ours = peer.errors(log, fit.estimate, np.zeros(3))
    scipys = peer.errors(log, *peer.fit(log))
    rows = sum(len(run.states) for run in fit.runs)
    print_free_runs(f"hppc, {rows:,} of {len(table):,} rows, mV", fit, 1e3 * ours, 1e3 * scipys)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--data", type=Path)
    options, sys.argv[1:] = parser.parse_known_args()
    on_data = [
        functools.update_wrapper(functools.partial(part, options.data), part)
        for part in (silverbox, office, hppc)
        if options.data
    ]
    run_parts(__doc__, oven, pendulum, *on_data)
