import numpy as np
import pytest
from scipy.stats import norm

from agents.estimation.normal_mixture import NormalMixture


@pytest.mark.parametrize(
    ("tail", "expected"), [(0.1, norm.isf(0.2)), (0.5, 0.0), (0.9, norm.ppf(0.2))]
)
def test_quantiles_of_a_normal_mixed_with_a_point(tail, expected):
    mixture = NormalMixture(np.zeros((2, 1)), np.array([[0.0], [1.0]]))
    (quantile,) = mixture.upper_quantile(tail)
    assert quantile == pytest.approx(expected, abs=1e-9)
    assert mixture.chance_above(quantile) <= tail


def test_a_point_at_either_end_or_alone_is_found():
    means = np.array([[0.1, 50.0, 0.3], [50.0, 0.1, 0.3]])
    deviations = np.array([[0.0, 0.0, 0.0], [1.0, 1.0, 0.0]])
    mixture = NormalMixture(means, deviations)
    assert mixture.upper_quantile(0.6)[[0, 2]].tolist() == [0.1, 0.3]
    assert mixture.upper_quantile(0.4)[[1, 2]].tolist() == [50.0, 0.3]
