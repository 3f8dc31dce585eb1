"""The Riccati recursion, compiled and not, against one dense solve of the whole problem."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from gym_taskexp.numerics import riccati

STEPS, STATES, INPUTS = 6, 4, 3
WIDTH = STATES + INPUTS


@pytest.mark.parametrize("solve", [riccati.solve_accurately, riccati.solve_compiled])
def test_the_recursion_finds_the_inputs_of_least_cost(solve):
    rng = np.random.default_rng(0)
    dynamics = 0.5 * rng.normal(size=(STEPS, STATES, WIDTH))
    roots = rng.normal(size=(STEPS, WIDTH, WIDTH))
    weights = roots @ roots.swapaxes(1, 2)
    linear, drifts = rng.normal(size=(STEPS, WIDTH)), rng.normal(size=(STEPS, STATES))

    def path(policy):
        state, points = np.ones(STATES), []
        for h in range(STEPS):
            points.append(np.append(state, policy(state, h)))
            state = dynamics[h] @ points[-1] + drifts[h]
        return np.concatenate(points)

    free = path(lambda x, h: np.zeros(INPUTS))
    pulses = np.eye(STEPS * INPUTS).reshape(-1, STEPS, INPUTS)
    responses = np.array([path(lambda x, h, u=u: u[h]) - free for u in pulses])
    weighted = responses @ block_diag(*weights)
    best = np.linalg.solve(weighted @ responses.T, -weighted @ free - responses @ linear.ravel())

    solution = solve(dynamics, weights)
    gradients = linear + riccati.drift_gradients(dynamics, drifts, solution)
    feedforward = np.empty((STEPS, INPUTS))
    riccati.affine_pass(dynamics, solution, gradients, feedforward)
    found = path(lambda x, h: solution.gains[h] @ x + feedforward[h])
    np.testing.assert_allclose(found, free + best @ responses, atol=1e-9)
    last_block = weights[-1, STATES:, STATES:]
    np.testing.assert_allclose(solution.inverses[-1], np.linalg.inv(last_block))


def test_a_step_with_no_minimum_gives_no_gains():
    dynamics, weights = np.ones((2, 1, 2)), np.array([np.diag([1.0, -5.0]), np.eye(2)])
    assert riccati.solve_accurately(dynamics, weights) is None
    assert np.isnan(riccati.solve_compiled(dynamics, weights).gains[0]).all()
