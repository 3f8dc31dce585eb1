"""`Fit`: what `fit_logs` found, as numbers, text, a figure and files."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from agents.estimation import Posterior
from agents.offline import estimate_table, summary
from agents.offline.validation import Validation
from agents.reports.tables import csv_table
from agents.safety.assessment import Assessment
from agents.storage.legacy_outputs import is_fit
from agents.storage.outputs import Output
from gym_taskexp.checks import Array, InputError, listed
from gym_taskexp.control.base import Controller
from gym_taskexp.control.mpc.synthesis import MPC
from gym_taskexp.controller_file import controller_bytes
from gym_taskexp.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("estimate.csv", "validation.png", "controller.json")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_logs` found. It prints as the command does.

    Attributes:
        posterior: What the data and the prior say about the parameters.
        runs: The data as they were fitted. Readings that were left out are NaN.
        warnings: One line for each reason to distrust the fit.
        repairs: One line for each change that `robust` made to the data.
        validation: Each output's root-mean-square error on held-out runs, as `one_step` and
            `free_run`. None if no run was held out.
        controller: The best of the task's class for the estimate. None if the task has no control
            problem or, with a warning, if no controller works.
        assessment: How that controller may do on the rig, or None if there is none.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from agents import fit_logs
        >>> from gym_taskexp import LQR, Task, Trajectory
        >>> task = Task(features=lambda x, u: (x[0], u[0]), cost=lambda x, u: x @ x + u @ u,
        ...             states=1, inputs=1, horizon=20, power=1.0, controller=LQR())
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
        >>> x = lfilter([0, 1], [1, -0.9], 0.5 * u + 0.01 * noise, axis=0)
        >>> fit = fit_logs(task, Trajectory(x, u[:-1]))
        >>> {name: round(value, 2) for name, value in fit.parameters.items()}
        {"phi0 in x0'": 0.9, "phi1 in x0'": 0.5}
    """

    posterior: Posterior
    runs: list[Trajectory]
    warnings: list[str]
    repairs: list[str]
    validation: Validation | None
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
        """The covariance of the flat estimate, in the order of `parameters`."""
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
        """Return the low and the high end of each parameter's central interval.

        Args:
            level: The chance that an interval holds the truth.
        """
        return self.posterior.intervals(level)

    @property
    def noise_var(self) -> Array:
        """The variance of each state's process noise, as given or as estimated."""
        return self.posterior.noise_var.copy()

    @property
    def sensor_var(self) -> Array:
        """The variance of each output's sensor noise, as given or as estimated."""
        return self.posterior.model.sensor_var + np.zeros(self.posterior.task.output_dim)

    @property
    def per_run(self) -> dict[str, dict[str, tuple[float, float]]]:
        """For each `per_run` parameter and each run's name, the estimate and its error."""
        return estimate_table.per_run_estimates(self.posterior, self.runs)

    def figure(self) -> Figure:
        """Draw the held-out runs, predicted one step ahead and running free, and hidden states."""
        from agents.offline.validation_figure import validation_figure

        if self.validation is None:
            raise InputError("no run was held out, so there is nothing to plot: give validate=")
        return validation_figure(self.posterior.task, self.validation)

    def summary(self) -> str:
        """Return all but the warnings, as text."""
        task = self.posterior.task
        data = [summary.describe_data(self.runs), *(f"Robust: {line}" for line in self.repairs)]
        paragraphs = ["\n".join(data), estimate_table.describe_estimate(self.posterior, self.runs)]
        if self.posterior.shrinks:
            paragraphs.append(estimate_table.describe_support(self.posterior))
        if self.validation is not None:
            paragraphs.append(summary.describe_validation(self.validation, task.output_names))
        outcome = summary.describe_assessment(self.assessment, task)
        if task.left_out:
            outcome = f"No controller was made, as the task has no {listed(task.left_out, 'or')}"
        is_mpc = isinstance(task.controller, MPC)
        if self.controller is not None and task.has_max_change and not is_mpc:
            outcome += "\nmax_change binds experiments only: the controller does not keep to it."
        return "\n\n".join([*paragraphs, outcome])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write estimate.csv, validation.png and controller.json.

        Args:
            folder: Where they go. Only the files of an earlier fit are replaced.
        """
        from agents.reports.figures import to_bytes

        # A file that this fit does not make is removed: an earlier fit's would pass for this one's.
        files: dict[str, bytes | None] = dict.fromkeys(_FILES)
        files["estimate.csv"] = csv_table(estimate_table.estimate_rows(self.posterior, self.runs))
        if self.validation is not None:
            files["validation.png"] = to_bytes(self.figure(), "png")
        if self.controller is not None:
            files["controller.json"] = controller_bytes(self.controller, self.runs[0].sample_time)
        check_folder(folder).write(files)

    def __repr__(self) -> str:
        return summary.with_warnings(self.summary(), self.warnings)


def check_folder(folder: str | os.PathLike[str]) -> Output:
    """Refuse a folder in which a fit would replace a file that is not an earlier fit's."""
    output = Output(Path(folder), "fit", is_fit)
    output.check(*_FILES)
    return output
