import numpy as np
from conftest import rng
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.numerics.linalg import covariance_root, positive_part, schur_complement


@given(st.integers(0, 1000), st.integers(1, 6))
def test_a_root_gives_its_covariance_back_in_any_units_and_at_any_rank(seed, rank):
    units = 10.0 ** rng(seed).integers(-9, 9, 6) * [1, 1, 1, 1, 1, 0]
    factor = rng(seed).normal(size=(6, rank))
    root = covariance_root(factor @ factor.T * np.outer(units, units))
    unscaled = root[:5] / units[:5, None]
    np.testing.assert_allclose(unscaled @ unscaled.T, (factor @ factor.T)[:5, :5], atol=1e-10)
    assert not root[5].any()


def test_the_positive_part_drops_a_negative_direction():
    np.testing.assert_allclose(positive_part(np.array([[1.0, 3], [3, 1]])), np.full((2, 2), 2.0))


@given(st.integers(0, 1000))
def test_the_schur_complement_is_the_inverse_of_a_block_of_the_inverse(seed):
    slopes = rng(seed).normal(size=(4, 12, 5))  # of four runs, in 3 shared and 2 nuisance values
    each = slopes.swapaxes(1, 2) @ slopes
    shared, cross, nuisance = each[:, :3, :3].sum(axis=0), each[:, 3:, :3], each[:, 3:, 3:]
    whole = np.block([[shared, np.vstack(cross).T], [np.vstack(cross), block_diag(*nuisance)]])
    grouped = schur_complement(shared, cross, nuisance).complement
    np.testing.assert_allclose(grouped, np.linalg.inv(np.linalg.inv(whole)[:3, :3]), atol=1e-6)
    apart = schur_complement(each[:, :3, :3], cross, nuisance).complement
    np.testing.assert_allclose(apart, np.linalg.inv(np.linalg.inv(each)[:, :3, :3]), atol=1e-6)


def test_the_jacobian_is_the_closed_forms():
    def function(z):
        return np.array([z[0] * z[1], np.sin(z[1]), z[0] ** 2])

    a, b = points = rng().normal(size=(2, 5))
    exact = np.array([[b, a], [0 * a, np.cos(b)], [2 * a, 0 * a]]).transpose(2, 0, 1)
    for central, tolerance in ((True, 1e-9), (False, 1e-4)):
        values, slopes = jacobian(function, points, np.full(2, 1e-5), central)
        assert np.array_equal(values, function(points))
        np.testing.assert_allclose(slopes, exact, atol=tolerance)
