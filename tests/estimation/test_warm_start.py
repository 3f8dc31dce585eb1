"""Fits that a known fit makes short."""

import dataclasses

import numpy as np
from physical import heater_box, heater_run, task_of

from agents.estimation import prior_posterior
from agents.estimation.posterior import Effort
from gym_taskexp import GreyBox, Task, Trajectory
from gym_taskexp.trajectory import part


def test_a_trial_ends_within_a_standard_error_of_the_whole_search():
    prior = prior_posterior(task_of(heater_box()))
    run = heater_run(0)
    edited = [part(run, 0, 100), part(run, 170, 300)]
    searched = prior.updated(*edited)
    trial = prior.updated_near(prior.updated(run), edited)
    assert trial.is_trial
    assert (np.abs(trial.mean - searched.mean) < searched.errors).all()


def test_a_fit_to_a_part_learns_nothing_from_the_rest():
    model = GreyBox(
        step=lambda x, u, p: (p.decay * x[0] + p.gain * u[0],),
        parameters={"decay": 0.5, "gain": 1.0},
    )
    prior = prior_posterior(Task(model=model, states=1, inputs=1))
    rng = np.random.default_rng(0)
    coasting = Trajectory(rng.normal(0.9 ** np.arange(41), 0.01)[:, None], np.zeros((40, 1)))
    driven = dataclasses.replace(
        coasting, states=30 - 30 * coasting.states, inputs=np.ones((40, 1))
    )
    whole = prior.updated(coasting, driven)
    np.testing.assert_allclose(whole.mean, [0.9, 3.0], rtol=0.05)
    coasted = prior.updated_near(whole, [coasting], Effort.FULL)
    np.testing.assert_allclose(coasted.mean, [0.9, 1.0], rtol=0.02)
