"""`taskexp fit`: the estimate, its check on held-out runs, and the controller."""

from __future__ import annotations

import json
import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents.estimation import Posterior, prior_posterior
from agents.gaussian import GaussianAgent
from agents.reports.figures import literal, to_bytes
from agents.reports.tables import aligned, csv_table, number
from agents.rig.diagnostics import findings, standard_errors
from agents.rig.validation import Validation, residuals, split, validate
from agents.storage import unlisted
from agents.storage.outputs import Output
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

CONTROLLER_FORMAT_VERSION = 1
_FILES = ("estimate.csv", "validation.png", "controller.json")
_PLOTTED_RUNS = 3


def report_fit(
    task: Task, runs: list[Trajectory], held_out: list[Trajectory], out: Path, seed: int
) -> None:
    """Without `held_out`, part of `runs` is held out for the check alone; the estimate uses all."""
    # A file that this fit does not make is removed: an earlier fit's would pass for this one's.
    files: dict[str, bytes | None] = dict.fromkeys(_FILES)
    output = Output(out, "fit", unlisted.is_fit)
    output.check(*files)
    agent = GaussianAgent(task, seed=seed)  # it never explores: all agents fit and propose alike
    agent.observe(runs)
    posterior = agent.posterior
    errors = standard_errors(posterior)
    files["estimate.csv"] = _estimate_csv(task, posterior.mean, errors)
    print(describe_data(runs))
    print(f"\nEstimate ± standard error\n{_estimate_table(posterior, errors)}")

    trained = posterior
    if not held_out:
        early, held_out = split(runs)
        trained = prior_posterior(task).updated(*early)
    if held_out:
        check = validate(task, trained.mean, held_out)
        files["validation.png"] = to_bytes(_plot(task, trained.mean, held_out, check), "png")
        rows = [["", *task.state_names], ["one step", *map(number, check.one_step)]]
        print(f"\nRoot-mean-square error on {sum(map(len, held_out))} held-out transitions")
        print(aligned([*rows, ["free run", *map(number, check.free_run)]]))

    controller = agent.propose()
    if controller.failure is None:
        files["controller.json"] = _controller_json(controller, runs[0].sample_time)
    else:
        warnings.warn("the estimate has no working controller, so none was saved", stacklevel=1)
    output.write(files)
    print(f"\nPredicted excess cost: {describe_excess(agent.predicted_excess())}")
    print(f"Saved in {out}", flush=True)
    for finding in findings(posterior, runs):
        warnings.warn(finding, stacklevel=1)


def describe_data(runs: list[Trajectory]) -> str:
    sources, step = len({run.source for run in runs}), runs[0].sample_time
    clock = f"at sample time {step:.4g}" if step else "with no time column, so rates went unchecked"
    return f"{sum(map(len, runs))} transitions in {sources} run{'s' * (sources != 1)}, {clock}"


def describe_excess(value: float) -> str:
    return number(value) if math.isfinite(value) else "unbounded (something it needs is unknown)"


def _estimate_table(posterior: Posterior, errors: Array) -> str:
    def cell(value: float, error: float) -> str:
        if error == math.inf:
            return "not excited"
        return f"{value:.5g} " + ("(known)" if error == 0 else f"± {error:.2g}")

    task = posterior.task
    rows = [["feature", *(f"{name}'" for name in task.state_names)]]
    for name, values, spreads in zip(task.feature_names, posterior.mean.T, errors.T, strict=True):
        rows.append([name, *map(cell, values, spreads)])
    source = "estimated" if task.known_noise is None else "given"
    return aligned([*rows, [f"noise std ({source})", *map(number, np.sqrt(posterior.noise_var))]])


def _estimate_csv(task: Task, estimate: Array, errors: Array) -> bytes:
    return csv_table(
        [
            {"state": state, "feature": name, "estimate": estimate[i, j], "error": errors[i, j]}
            for i, state in enumerate(task.state_names)
            for j, name in enumerate(task.feature_names)
        ]
    )


def _controller_json(controller: Controller, sample_time: float | None) -> bytes:
    task = controller.task
    low, high = ([float(v) if np.isfinite(v) else None for v in side] for side in task.limits[:2])
    content = {
        "format_version": CONTROLLER_FORMAT_VERSION,
        "states": task.state_names,
        "inputs": task.input_names,
        "horizon": task.horizon,
        "sample_time": sample_time,
        "clip_low": low,
        "clip_high": high,
        **controller.describe(),
    }
    return json.dumps(content, indent=1).encode()


def _plot(task: Task, matrix: Array, runs: list[Trajectory], check: Validation) -> Figure:
    shown = runs[:_PLOTTED_RUNS]
    size = (3 + 3 * len(shown), min(1.2 + 1.7 * task.state_dim, 40))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(task.state_dim, len(shown), sharex="col", squeeze=False)
    for column, run, simulation in zip(grid.T, shown, check.simulations, strict=False):
        one_step = run.states[1:] - residuals(task, matrix, run)
        for i, axes in enumerate(column):
            axes.plot(run.states[:, i], color="black", lw=1.8, label="measured")
            axes.plot(
                range(1, len(run) + 1), one_step[:, i], color="#E69F00", lw=0.9, label="one step"
            )
            measured = run.states[:, i]
            is_near = np.abs(simulation[:, i] - measured) <= 20 * np.ptp(measured)  # else diverged
            free = np.where(is_near, simulation[:, i], np.nan)
            axes.plot(free, "--", color="#0072B2", label="free run")
        column[0].set_title(literal(Path(run.source).name[-40:]), fontsize=9)
        column[-1].set_xlabel("step")
    for axes, name in zip(grid[:, 0], task.state_names, strict=True):
        axes.set_ylabel(literal(name))
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
