"""The guard keeps rigs inside, wastes little of their room, and says when it cannot."""

import warnings

import limited_rig
import numpy as np
import pytest
from conftest import explored, make, rng
from limited_rig import TRUTH, UNSTABLE, drawn_env, peaks

from agents import Agent, SafetyWarning, check_agent, make_agent
from agents.design import LC3
from agents.estimation import prior_posterior
from agents.planning.objectives.model_scales import model_scales
from agents.safety.sigma_points import SigmaPoints
from gym_taskexp import Prior, TaskEnv


class FullPower(Agent):
    def policy(self, rng):
        return lambda outputs, step, energy: np.full(self.task.input_dim, 100.0)


@pytest.mark.parametrize(
    "changes",
    [{}, {"delay": 3}, {"max_change": 0.3}, {"prior": UNSTABLE, "start": 0.5}],
    ids=["plain", "dead time", "slow input", "unstable"],
)
@pytest.mark.filterwarnings("ignore::agents.SafetyWarning")
def test_a_reckless_policy_rides_the_bound_of_rigs_from_the_prior(changes):
    task, reached = limited_rig.task(power=2.0, **changes), []
    for seed in range(12):
        agent = FullPower(task, seed=seed)
        agent.explore(drawn_env(task, seed), 2)
        reached.append(peaks(agent))
    assert np.max(reached) <= 2
    # Within eight deviations of the noise that comes before an input can act.
    assert np.median(reached) > 2 - 8 * 0.05 * (1 + task.delay) ** 0.5


def test_a_hidden_level_is_kept_inside_and_its_margin_shrinks():
    env = make("tanks", horizon=30, power=None).unwrapped
    highest = np.zeros((10, 3))
    for seed in range(10):
        agent = FullPower(env.task, seed=seed)
        for episode in range(3):
            outputs = env.reset(seed=3 * seed + episode)[1]["state"]
            for step in range(30):
                outputs = env.step(agent.ask(outputs))[4]["state"]
                agent.tell(outputs if step != 7 else (outputs := [np.nan]))
                highest[seed, episode] = max(highest[seed, episode], env.true_state[0])
    assert highest.min() > 20 and highest.max() < 30
    assert highest[:, 0].mean() < highest[:, 2].mean()


@pytest.mark.parametrize("estimator", ["least_squares", "adaptive"])
def test_a_planner_learns_more_than_noise_under_the_same_guard(estimator):
    env = TaskEnv(limited_rig.task(), TRUTH)
    agents = [explored(name, env, 4, estimator=estimator) for name in ("task_driven", "gaussian")]
    ours, noise = (env.scorer.predicted_excess(a.posterior.covariates) for a in agents)
    assert ours < noise
    assert max(peaks(agent).max() for agent in agents) <= 2


def test_the_papers_learners_are_guarded_too():
    task = limited_rig.task()
    learner = LC3(TaskEnv(task, TRUTH), task, seed=0)
    learner.play(np.diag([1.0, 0, 0]))
    assert 1.5 < peaks(learner).max() <= 2


def test_a_guarded_agent_saves_and_carries_on_exactly():
    check_agent("task_driven", TaskEnv(limited_rig.task(), TRUTH), episodes=2)


@pytest.mark.parametrize("prior", [Prior(), Prior(guess=TRUTH)], ids=["nothing", "a guess"])
def test_with_no_prior_it_starts_small_and_says_so_once(prior):
    env = TaskEnv(limited_rig.task(prior=prior), TRUTH)
    with pytest.warns(SafetyWarning, match="nothing is promised.*give a std") as caught:
        agent = explored("gaussian", env, 1)
    assert len(caught) == 1
    assert not agent.safety.is_promised
    with warnings.catch_warnings(action="error", category=SafetyWarning):
        agent.explore(env, 3)
    assert agent.safety.is_promised
    sizes = [np.abs(run.inputs).max() for run in agent.runs]
    np.testing.assert_allclose(sizes[:3], [0.3, 0.6, 1.2])


def test_a_rig_that_is_outside_is_steered_back_at_once():
    agent = FullPower(limited_rig.task(), seed=0)
    with pytest.warns(SafetyWarning, match="y is at 3.5, out of bounds: steering back"):
        action = agent.ask([3.5])
    assert 0.9 * 3.5 + 0.5 * action[0] < 2
    assert agent.safety.unsafe == [0]


def test_a_chance_below_the_risk_raises_no_alarm():
    # Under the prior, a few tanks in a thousand overflow at idle. That must not pass for 1%.
    task = make("tanks").unwrapped.task
    with warnings.catch_warnings(action="error", category=SafetyWarning):
        for seed in range(12):
            make_agent("gaussian", task, seed=seed).ask([5.0])


def test_a_chance_above_the_risk_is_not_called_being_outside():
    # The drift's std is 0.2, and inputs cancel 0.05. Any beyond 0.3, or 13%, carries y outside.
    prior = Prior(guess=[[0.9, 0.5, 0.0]], std=[[0.0, 0.0, 0.2]])
    agent = FullPower(limited_rig.task(prior=prior, bounds=(-0.1, 0.1)), seed=0)
    with pytest.warns(SafetyWarning, match="at step 0, y is inside its bounds, but no input"):
        agent.ask([0.0])


def test_readings_that_contradict_the_model_withdraw_the_promise():
    task = limited_rig.task(prior=Prior(guess=TRUTH, std=1e-4))
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent = explored("gaussian", TaskEnv(task, [[0.9, 0.9, 0.0]]), 1)
    assert any("contradict the model" in str(warning.message) for warning in caught)
    assert not agent.safety.is_promised


def test_the_filter_learns_in_an_episode_what_least_squares_does_after_it():
    task = limited_rig.task()
    (run,), prior = explored("gaussian", drawn_env(task, 0), 1).runs, prior_posterior(task)
    sigma_points = SigmaPoints(prior, model_scales(task, prior.model), rng())
    for readings, applied in zip(run.states, [None, *run.inputs], strict=True):
        sigma_points.see(readings, applied)
    theta, exact = sigma_points.rigs().theta, prior.updated(run)
    assert (np.abs(theta[:, 0] - exact.mean) < 0.2 * exact.errors).all()
    np.testing.assert_allclose(theta.std(axis=1), exact.errors[0], rtol=0.1)
