"""`fit_logs`: the estimate, what is wrong with the data, held-out errors, and the controller."""

from __future__ import annotations

import json
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.diagnostics import diagnose, screened
from agents.estimation import Posterior, prior_posterior
from agents.estimation.synthesis import check_synthesis, controller_for
from agents.offline import summary, validation
from agents.offline.inputs import read_apart
from agents.reports.tables import csv_table
from agents.running.progress import counted
from agents.running.seeding import Stream, generator, resolve_seed
from agents.safety.assessment import Assessment, Quadratic
from agents.storage import unlisted
from agents.storage.outputs import Output
from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.control.base import Controller, NoControllerWarning
from gym_taskexp.control.export import controller_content
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("estimate.csv", "validation.png", "controller.json")
_OPEN_LOOP = (
    "the controller ignores the readings, as the model has no process noise and a known start: "
    "give noise_var or start_std for feedback"
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_logs` found. It prints as the command does.

    runs: as they were fitted. Readings that `robust` left out are NaN.
    warnings: one line for each reason to distrust the fit.
    repairs: one line for each change that `robust` made to the data.
    validation: the errors on held-out runs, or None if there were none.
    controller: the best of the task's class for the estimate, or None, with a warning.
    assessment: how that controller may do on the rig, or None if there is none.
    """

    posterior: Posterior
    runs: list[Trajectory]
    warnings: list[str]
    repairs: list[str]
    validation: validation.Validation | None
    controller: Controller | None
    assessment: Assessment | None

    @property
    def predicted_excess(self) -> float:
        """The controller's excess cost, or inf if the data leave open something that it needs."""
        return math.inf if self.assessment is None else self.assessment.mean

    @property
    def estimate(self) -> Array:
        """`A` (dx × dφ), or a physical model's parameters in order."""
        return self.posterior.mean.copy()

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate by name."""
        names = self.posterior.task.dynamics.parameter_names
        return dict(zip(names, self.estimate.ravel().tolist(), strict=True))

    @property
    def errors(self) -> Array:
        """Standard errors: 0 for what is known, and inf for what the data do not determine."""
        return self.posterior.errors

    @property
    def covariance(self) -> Array:
        """Of the flat estimate, in the order of `parameters`."""
        return self.posterior.covariance()

    @property
    def remarks(self) -> list[str]:
        """How the search went, such as how many starts agreed."""
        return self.posterior.remarks

    @property
    def support(self) -> Array:
        """For each parameter, the chance that it is not zero and has its likelier sign."""
        return self.posterior.support

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """The low and the high end of each parameter's central interval."""
        return self.posterior.intervals(level)

    @property
    def noise_var(self) -> Array:
        return self.posterior.noise_var.copy()

    @property
    def sensor_var(self) -> Array:
        return self.posterior.model.sensor_var + np.zeros(self.posterior.task.output_dim)

    @property
    def per_run(self) -> dict[str, dict[str, tuple[float, float]]]:
        """For each `per_run` parameter and each run's name, the estimate and its error."""
        runs = summary.run_names(self.posterior, self.runs)
        return {
            name: {run: (float(v), float(e)) for run, v, e in zip(runs, *own, strict=True)}
            for name, own in self.posterior.per_run.items()
        }

    def figure(self) -> Figure:
        """The held-out runs, one step ahead and free, with the hidden states."""
        if self.validation is None:
            raise InputError("no run was held out, so there is nothing to plot: give validate=")
        return validation.plot(self.posterior.task, self.validation)

    def summary(self) -> str:
        """All but the warnings, as text."""
        data = "\n".join(
            [summary.describe_data(self.runs), *(f"Robust: {line}" for line in self.repairs)]
        )
        parts = [data, summary.describe_estimate(self.posterior, self.runs)]
        if self.posterior.shrinks:
            parts.append(summary.describe_support(self.posterior))
        if self.validation is not None:
            names = self.posterior.task.output_names
            parts.append(summary.describe_validation(self.validation, names))
        parts.append(summary.describe_assessment(self.assessment))
        if self.controller is not None and self.posterior.task.has_max_change:
            parts[-1] += "\nmax_change binds experiments only: the controller does not keep to it."
        return "\n\n".join(parts)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write estimate.csv, validation.png and controller.json, over an earlier fit's only."""
        from agents.reports.figures import to_bytes

        # A file that this fit does not make is removed: an earlier fit's would pass for this one's.
        files: dict[str, bytes | None] = dict.fromkeys(_FILES)
        files["estimate.csv"] = csv_table(summary.estimate_rows(self.posterior, self.runs))
        if self.validation is not None:
            files["validation.png"] = to_bytes(self.figure(), "png")
        if self.controller is not None:
            content = controller_content(self.controller, self.runs[0].sample_time)
            files["controller.json"] = json.dumps(content, indent=1).encode()
        check_folder(folder).write(files)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {line}" for line in self.warnings)])


def fit_logs(
    task: Task,
    logs: Any,
    *,
    validate: Any = True,
    robust: bool = False,
    estimator: str = "least_squares",
    synthesis: str = "optimal",
    seed: int | None = 0,
    **options: Any,
) -> Fit:
    """Fit a task's model to a rig's logs, check the data and the fit, and make the controller.

    Args:
        task: With `features` or a `model`.
        logs: Files, folders, pandas or polars frames, or trajectories; one or several.
        validate: Logs to test on. True tests on the last fifth of `logs`, with a second fit to the
            rest; the estimate still uses all. False tests nothing.
        robust: Leave out outliers and stuck or clipped readings, and clip inputs to their bounds.
        estimator, synthesis: As for an agent.
        seed: For controller classes that sample.
        **options: Those of `read_logs`. The columns are the task's names unless `states` (or
            `outputs`) and `inputs` say otherwise.
    """
    if not isinstance(task, Task):
        raise InputError(f"task is {brief(task)}: give a Task, such as env.unwrapped.task")
    prior = prior_posterior(task, estimator)
    check_synthesis(task, synthesis)
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust is {brief(robust)}: give True or False")
    seed, is_given = resolve_seed(seed), not isinstance(validate, bool | None)
    (runs, held_out), notes = read_apart(task, [logs, validate if is_given else ()], options)
    if not runs:
        raise InputError(f"logs is {brief(logs)}: give at least one run of two rows")
    posterior, runs, found, repairs = diagnose(prior, runs, robust)
    if not posterior.count or all(np.isnan(run.states).all() for run in runs):
        raise InputError(
            "the logs hold no two complete readings in a row: check the columns or, if readings "
            "are sparse, have a filter bridge them with Task(sensor_var=None)"
        )
    trained, check = posterior, None
    if validate is True:
        early, held_out = validation.split(runs)
        trained = prior.updated(*early)
    elif held_out:
        _, held_out, more, repaired = screened(posterior, held_out, robust)
        found, repairs = found + more, repairs + repaired
    if held_out:
        try:
            if not is_given:  # it begins in mid-run, and has had its warnings
                held_out = screened(trained, held_out, False).runs
            check = validation.validated(trained, held_out)
        except InputError as error:
            if is_given:
                raise
            found.append(f"no run was held out, as the rest could not be fitted: {error}")
    for method in counted([synthesis], "making the controller"):
        controller, assessment, doubts = _control(posterior, method, seed)
    return Fit(posterior, runs, [*notes, *found, *doubts], repairs, check, controller, assessment)


def check_folder(folder: str | os.PathLike[str]) -> Output:
    """Refuses a folder in which a fit would replace a file that is not an earlier fit's."""
    output = Output(Path(folder), "fit", unlisted.is_fit)
    output.check(*_FILES)
    return output


def _control(
    posterior: Posterior, synthesis: str, seed: int
) -> tuple[Controller | None, Assessment | None, list[str]]:
    """The controller, how it may do, and any warning."""
    task, model, family = posterior.task, posterior.model, posterior.task.controller
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoControllerWarning)
            best = chosen = family.synthesise(task, model, generator(seed, Stream.PROPOSAL, 0), 1.0)
            if synthesis != "optimal":
                chosen = controller_for(posterior, synthesis, generator(seed, Stream.PROPOSAL, 0))
            if (reason := chosen.failure) is None:
                quadratic = Quadratic(posterior, best, generator(seed, Stream.HESSIAN, 0))
                found = quadratic.assess(chosen, generator(seed, Stream.ASSESSMENT, 0))
                return chosen, found, [_OPEN_LOOP] * chosen.is_open_loop
    except (InputError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).splitlines())
    return None, None, [f"the estimate has no working controller, so none was saved ({reason})"]
