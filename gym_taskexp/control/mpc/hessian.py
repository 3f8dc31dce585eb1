"""What an error in θ costs a predictive controller, to second order.

At an optimum, a change δz in an episode's states and inputs costs ½ Σₕ δzₕᵀ Wₕ δzₕ, where W is the
Hessian of the Lagrangian, which the solver has already. So with Jₕ = ∂zₕ/∂θ, the change in the true
closed loop when the controller's θ changes,

    𝓗 = E Σₕ Jₕᵀ Wₕ Jₕ.

This counts what a limit's crossing would save as no gain. J is from differences of whole episodes,
on common random numbers.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.blocks import filled_blocks, gram_blocks
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.mpc.controller import PredictiveController
from gym_taskexp.control.mpc.episodes import closed_loop
from gym_taskexp.control.mpc.tuning import considered
from gym_taskexp.control.sensitivity import perturbation_for
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import covariance_root, transposed

# The differences must stand clear of the solver's own error.
_STEP = 5e-3
_TOLERANCE = 2e-3
_MOST_EPISODES = 64
_COST_OF_PARAMETER = 6  # in usual episodes, for two at that tolerance
# As a share of the prior's spread. A controller with a wrong θ comes from a fit, and its filter
# knows that θ may be wrong. Without that or process noise, it would give no feedback.
_USUAL_ERROR = 0.1
_LITTLE_NOISE = 1e-3  # of a state's unit


def hessian_blocks(
    best: PredictiveController, model: Model, rng: np.random.Generator, effort: float, rows: int
) -> Array:
    task = best.task
    if best.failure:
        return filled_blocks(task, rows, np.nan)
    layout = task.dynamics.layout
    read = np.r_[layout.state, layout.input]
    theta = model.parameters.ravel()
    tuning = best.tuning
    is_quiet = tuning.noise_var < (_LITTLE_NOISE * tuning.state_units) ** 2
    if is_quiet.any() and not tuning.covariance.any():
        deviations = _USUAL_ERROR * task.dynamics.spread[considered(task)]
        tuning = tuning._replace(covariance=np.diag(deviations**2))
    controller = PredictiveController(task, tuning, best.horizon, _TOLERANCE)
    episodes = effort * best.affordable_rollouts / (_COST_OF_PARAMETER * task.belief.free.sum() + 1)
    scenarios = draw_scenarios(task, model, rng, int(np.clip(episodes, 1, _MOST_EPISODES)))

    paths = []
    weights = []
    for points, memory in closed_loop(controller, theta, scenarios):
        paths.append(points[read].T)
        weights.append([_first_hessian(controller, column) for column in memory.T])
    usual = np.array(paths[:-1])
    roots = transposed(covariance_root(np.array(weights[:-1]))) / np.sqrt(usual.shape[1])

    def weighted_change(believed: Array) -> Array:
        mistaken = controller.retuned(theta=believed.ravel())
        path = [points[read].T for points, _ in closed_loop(mistaken, theta, scenarios)]
        return (roots @ (np.array(path[:-1]) - usual)[..., None]).ravel()

    with np.errstate(all="ignore"):
        perturbation = perturbation_for(best, model)
        slopes = perturbation.smooth_jacobian(weighted_change, np.zeros(usual.size), _STEP)
    return gram_blocks(task, rows, slopes, slopes)


def _first_hessian(controller: PredictiveController, memory: Array) -> Array:
    """W in [x, u] at the first stage of a rig's plan, in the user's units."""
    workspace = controller.receding.workspace
    controller.receding.load(memory)
    problem = workspace.problem
    scales = problem.scales[problem.curved]
    hessian = workspace.models.hessians[0][np.ix_(problem.curved, problem.curved)]
    return np.asarray(hessian * workspace.units.cost / np.outer(scales, scales))
