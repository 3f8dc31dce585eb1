import numpy as np
import pytest
from conftest import rng

from agents.estimation.prediction_error.bounded_newton import bounded_newton_step
from agents.estimation.prediction_error.levenberg_marquardt import judge_step


@pytest.mark.parametrize(
    ("actual_reduction", "is_accepted", "next_damping"),
    [
        (1.9, True, 0.1),
        (1.0, True, 1.0),
        (0.1, True, 4.0),
        (0.0, False, 10.0),
        (-np.inf, False, 10),
    ],
)
def test_the_damping_follows_how_well_a_step_was_predicted(
    actual_reduction, is_accepted, next_damping
):
    verdict = judge_step(actual_reduction, predicted_reduction=2.0, damping=1.0)
    assert (verdict.is_accepted, verdict.next_damping) == (is_accepted, next_damping)


def test_a_bound_that_the_gradient_pushes_against_is_released_if_that_pays():
    hessian = np.array([[1.0, -0.9], [-0.9, 1.0]])
    step = bounded_newton_step(hessian, np.array([0.1, -1.0]), np.zeros(2), np.array([9.0, 2.0]))
    np.testing.assert_allclose(step, [1.7, 2.0])


@pytest.mark.parametrize("guesses", [0, 3], ids=["by SciPy alone", "by guessing first"])
@pytest.mark.parametrize("seed", range(10))
def test_the_step_meets_the_conditions_for_an_optimum_in_any_units(seed, guesses, monkeypatch):
    monkeypatch.setattr("agents.estimation.prediction_error.bounded_newton._GUESSES", guesses)
    source = rng(seed)
    root = source.normal(size=(6, 6))
    hessian, gradient = root @ root.T, 3 * source.normal(size=6)
    low, high = -source.random(6), source.random(6)
    low[0], high[1], low[2], high[2] = 0.0, np.inf, 0.0, 0.0
    units = 10.0 ** source.integers(-3, 6, 6)
    scaled = hessian * np.outer(units, units), gradient * units, low / units, high / units
    step = bounded_newton_step(*scaled) * units
    projected = np.clip(step - (gradient + hessian @ step), low, high)
    np.testing.assert_allclose(step, projected, atol=1e-7)
