import numpy as np
import pytest
from physical import HEATER, heater_box, heater_run, task_of

from agents.estimation import prior_posterior


def fitted(run, **box):
    return prior_posterior(task_of(heater_box(**box))).updated(run)


def test_the_short_cut_changes_no_likelihood():
    search = fitted(heater_run(0)).fit.search
    assert search.likelihood.is_affine
    exact = search.likelihood.with_affine(False).terms(search.best.values)
    assert exact.cost == pytest.approx(search.best.cost, abs=0.01)


def notched(x, u, p):
    notch = max(0.0, 1 - 25 * (x[0] - 5.0) ** 2)  # too narrow for any probe to meet
    return p.gain * u[0] - p.loss * x[0] - 0.02 * notch, (x[0] - x[1]) / p.lag


def test_it_is_dropped_if_the_path_meets_a_bend():
    assert not fitted(heater_run(0, start=(4.0, 1.0)), rates=notched).fit.likelihood.is_affine


def fan_at_rest(x, u, p):
    cooling = 0.05 if u[0] == 0 else 0.0
    return p.gain * u[0] - p.loss * x[0] - cooling, (x[0] - x[1]) / p.lag


def test_it_is_dropped_if_only_the_tabulated_step_meets_a_bend():
    """No sample has the input at zero, so the data are those of the plain heater."""
    run = heater_run(0, 600)
    posterior = fitted(run, rates=fan_at_rest)
    assert not posterior.fit.likelihood.is_affine
    np.testing.assert_allclose(posterior.mean, fitted(run).mean, rtol=1e-3)
    assert (np.abs(posterior.mean - HEATER) < 3.5 * posterior.errors).all()
