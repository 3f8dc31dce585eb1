"""`fit_logs`: the estimate, what is wrong with the data, held-out errors, and the controller."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.arguments import check_task, true_or_false
from agents.diagnostics import diagnose, screen_held_out
from agents.estimation import Posterior, prior_posterior
from agents.estimation.posterior import Effort
from agents.estimation.synthesis import check_synthesis, controller_for
from agents.offline.fit_result import Fit
from agents.offline.reading import read_task_logs
from agents.offline.validation import Validation, split, validated
from agents.running.progress import stage
from agents.running.progress_display import shown
from agents.running.seeding import Stream, generator, resolve_seed
from agents.safety.assessment import Assessment, assess
from agents.safety.excess import QuadraticExcess
from gym_taskexp.checks import InputError, brief
from gym_taskexp.control.base import Controller, NoControllerWarning
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_OPEN_LOOP = (
    "the controller ignores the readings, as the model has no process noise and a known start: "
    "give noise_var or start_std for feedback"
)


class _Proposal(NamedTuple):
    controller: Controller | None
    assessment: Assessment | None
    warnings: list[str]


def fit_logs(
    task: Task,
    logs: Any,
    *,
    validate: Any = True,
    robust: bool = False,
    estimator: str = "least_squares",
    synthesis: str = "optimal",
    seed: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a task's model to a rig's logs, check the data and the fit, and make the controller.

    Args:
        task: A task with `features` or a `model`. If it leaves out a part of the control problem,
            the fit has no controller.
        logs: Files, folders, pandas or polars frames, or trajectories; one or several.
        validate: Logs to test on. True tests on the last fifth of `logs`, with a second fit to the
            rest; the estimate still uses all. False tests nothing.
        robust: Leave out outliers and stuck or clipped readings, and clip inputs to their bounds.
        estimator: "least_squares" or "adaptive", as for an `Agent`.
        synthesis: "optimal", "averaged" or "softmin", as for an `Agent`.
        seed: For controller classes that sample.
        progress: Once the fit has taken some seconds, show how far it is on standard error.
        **options: Those of `read_logs`. The columns are the task's names unless `states` (or
            `outputs`) and `inputs` say otherwise.

    Returns:
        The `Fit`. Its warnings and repairs name every change that was made to the data.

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
        >>> fit.estimate.round(2), fit.warnings
        (array([[0.9, 0.5]]), [])
    """
    check_task(task)
    prior = prior_posterior(task, estimator)
    if synthesis != "optimal":
        task.check_control_problem()
    check_synthesis(task, synthesis)
    robust = true_or_false("robust", robust)
    seed = resolve_seed(seed)
    with shown(true_or_false("progress", progress)):
        return _fit(prior, logs, validate, robust, synthesis, seed, options)


def _fit(
    prior: Posterior,
    logs: Any,
    validate: Any,
    robust: bool,
    synthesis: str,
    seed: int,
    options: dict[str, Any],
) -> Fit:
    is_switch = isinstance(validate, bool | np.bool_ | None)
    read = read_task_logs(prior.task, logs, () if is_switch else validate, options)
    if not read.runs:
        raise InputError(f"logs is {brief(logs)}: give at least one run of two rows")

    posterior, runs, faults, repairs = diagnose(prior, read.runs, robust)
    if not posterior.count or all(np.isnan(run.states).all() for run in runs):
        raise InputError(
            "the logs hold no two complete readings in a row: check the columns or, if readings "
            "are sparse, have a filter bridge them with Task(sensor_var=None)"
        )
    fit_warnings = [*read.notes, *faults]

    validation = None
    if read.held_out:
        screened = screen_held_out(posterior, read.held_out, robust)
        fit_warnings += screened.warnings
        repairs += screened.repairs
        validation = validated(posterior, screened.runs)
    elif is_switch and validate:
        try:
            validation = _validated_on_last_fifth(prior, posterior, runs)
        except InputError as error:
            fit_warnings.append(f"no run was held out, as the rest could not be fitted: {error}")

    with stage("making the controller"):
        proposal = _propose(posterior, synthesis, seed)
    return Fit(
        posterior=posterior,
        runs=runs,
        warnings=fit_warnings + proposal.warnings,
        repairs=repairs,
        validation=validation,
        controller=proposal.controller,
        assessment=proposal.assessment,
    )


def _validated_on_last_fifth(
    prior: Posterior, whole: Posterior, runs: list[Trajectory]
) -> Validation | None:
    earlier, held_out = split(runs)
    if not held_out:
        return None
    with stage("fitting again, to validate"):
        posterior = prior.updated_near(whole, earlier, Effort.FULL)
    # These runs have had their warnings. They are screened as they may now begin in mid-run.
    return validated(posterior, screen_held_out(posterior, held_out, robust=False).runs)


def _propose(posterior: Posterior, synthesis: str, seed: int) -> _Proposal:
    """A fit is worth having without a controller, so any failure here is only a warning."""
    task = posterior.task
    if task.left_out:
        return _Proposal(None, None, [])
    try:
        with warnings.catch_warnings(action="ignore", category=NoControllerWarning):
            rng = generator(seed, Stream.PROPOSAL, 0)
            optimum = controller_for(posterior, "optimal", rng)
            controller = optimum
            if synthesis != "optimal":
                rng = generator(seed, Stream.PROPOSAL, 0)
                controller = controller_for(posterior, synthesis, rng)
            reason = controller.failure
            if reason is None:
                quadratic = QuadraticExcess(posterior, optimum, generator(seed, Stream.HESSIAN, 0))
                assessment = assess(quadratic, controller, generator(seed, Stream.ASSESSMENT, 0))
                lines = [_OPEN_LOOP] if controller.is_open_loop else []
                return _Proposal(controller, assessment, [*lines, *assessment.warnings])
    except (InputError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).splitlines())
    warning = f"the estimate has no working controller, so none was saved ({reason})"
    return _Proposal(None, None, [warning])
