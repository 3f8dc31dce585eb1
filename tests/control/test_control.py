"""Costs and Hessians, against an independent implementation's values and second methods."""

import functools

import numpy as np
import pytest
from conftest import CART_MATRIX, SYSTEMS, cart_env, cart_task, explored, make, rng
from scipy.optimize import minimize

from gym_taskexp import LQR, ParametricLaw, TaskEnv
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs, simulate
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.parametric.softmin import outer_product_blocks, softmin, softmin_gradient
from gym_taskexp.control.sensitivity import perturbation_for
from gym_taskexp.task import Model

BEST_GAINS = [1.56, 2.9, 8.4, 1.03]


def scorer_of(name, **options):
    return make(name, **options).unwrapped.scorer


def controller_for(scorer, matrix):
    return scorer.task.controller.optimise(scorer.task, Model(matrix, scorer.model[1]), rng())


def full_hessian(scorer):
    return scorer.task.controller.hessian(scorer.optimal_controller, scorer.model, rng())


def test_drone_reference_values():
    scorer = scorer_of("drone")
    assert scorer.score(scorer.optimal_controller) == (0, 0, pytest.approx(1704.135151))
    diagonal = [1102691.31, 535430.29, 1447996.97, 517699.49, 297482.39, 1003077.33]
    diagonal += [157580.97, 92325.17, 98096.07, 4506.21]
    np.testing.assert_allclose(np.diag(scorer.hessian.sum(axis=0)), diagonal, rtol=1e-5)


def test_bump_reference_values():
    scorer = scorer_of("bump")
    blind = scorer.model.matrix * (np.arange(12) != 2)
    costs = [scorer.score(controller_for(scorer, a)).cost for a in (scorer.model.matrix, blind)]
    np.testing.assert_allclose(costs, [102.554, 110.452], atol=0.002)
    block = scorer.hessian[0][np.ix_([0, 2], [0, 2])]
    np.testing.assert_allclose(block, [[1354.6, 22.72], [22.72, 1.839]], rtol=0.01)


def test_car_reference_values():
    scorer = scorer_of("car")
    task, model = scorer.task, scorer.model
    best, local, plain = (
        scorer.score(task.controller.build(task, gains))
        for gains in (BEST_GAINS, [1.25, 2.28, 17.6, 4.4], [1.0, 2.0, 10.0, 3.0])
    )
    assert best.cost == pytest.approx(47129, abs=110)
    assert abs(best.excess) < 25  # so the search found the best known basin, and its floor
    for score, gap in ((local, 47621 - 47129), (plain, 49191 - 47129)):
        assert score.excess - best.excess == pytest.approx(gap, abs=4 * score.standard_error)
    still = draw_scenarios(task, Model(model.matrix, np.zeros(6)), rng(), 1)
    cost = rollout_costs(task, model.matrix, task.controller.build(task, BEST_GAINS), still)
    assert cost[0] == pytest.approx(52898.5, abs=0.1)
    covariates = explored("gaussian", make("car"), 200).posterior.covariates
    assert scorer.predicted_excess(3 * covariates) == pytest.approx(324, rel=0.3)


@pytest.mark.parametrize("name", ["bump", "drone"])
def test_exact_costs_match_rollouts(name):
    scorer = scorer_of(name)
    controller = controller_for(scorer, rng().normal(scorer.model.matrix, 0.01))
    scenarios = draw_scenarios(scorer.task, scorer.model, rng(), 20_000)
    costs = rollout_costs(scorer.task, scorer.model.matrix, controller, scenarios)
    error = costs.std() / np.sqrt(len(costs))
    assert scorer.score(controller).cost == pytest.approx(costs.mean(), abs=4 * error)


@pytest.mark.parametrize(("name", "size"), [("bump", 5e-4), ("drone", 1e-5)])
def test_the_hessian_is_the_curvature_of_the_excess_cost(name, size):
    scorer = scorer_of(name)
    matrix, hessian = scorer.model.matrix, full_hessian(scorer)
    for shift in rng().normal(0, size, (3, *matrix.shape)):
        second = sum(
            scorer.score(controller_for(scorer, matrix + s)).excess for s in (shift, -shift)
        )
        assert second == pytest.approx(shift.ravel() @ hessian @ shift.ravel(), rel=0.01)


def test_the_cars_mixed_derivative_matches_a_likelihood_ratio():
    scorer = scorer_of("car")
    task, model = scorer.task, scorer.model
    ends = np.array(BEST_GAINS) + np.outer([1, -1], [0.2, 0.42, -0.1, -0.06])
    law = task.controller.build(task, BEST_GAINS)
    by_differences = perturbation_for(law, model).sampled_gradients(
        functools.partial(law.costs_at, ends), np.array([[1.0, -1.0]]), rng(), 32768
    )[0]
    scenarios, by_ratio = draw_scenarios(task, model, rng(1), 100_000), 0
    for sign, gains in zip((1, -1), ends, strict=True):
        controller = task.controller.build(task, gains)
        costs = rollout_costs(task, model.matrix, controller, scenarios)
        advantage = (costs - costs.mean()) / len(costs)
        for h, _, step in simulate(task, model.matrix, controller, scenarios):
            by_ratio += (
                sign * scenarios.noise[h] * advantage @ task.batch_features(step.points).T / 0.1
            )
    # Compared in units of the estimation error, which is how the Hessian is used.
    whiten = np.linalg.cholesky(
        np.linalg.inv(explored("gaussian", make("car"), 50).posterior.covariates)
    )
    first, second = (g.reshape(task.shape) @ whiten for g in (by_differences, by_ratio))
    assert np.linalg.norm(first - second) < 0.35 * np.linalg.norm(first)


def test_the_cars_hessian_predicts_the_cost_of_a_wrong_model():
    scorer = scorer_of("car")
    hessian = full_hessian(scorer)
    values, vectors = np.linalg.eigh(hessian)
    assert np.sum(values > 1e-9 * values[-1]) <= 4
    shift = (vectors[:, -1] * np.sqrt(2 * 200 / values[-1])).reshape(scorer.task.shape)
    excess = [
        scorer.score(controller_for(scorer, scorer.model.matrix + s * shift)) for s in (1, -1)
    ]
    assert 100 < np.mean([score.excess for score in excess]) < 400


def offset_law(x, gains, h):
    return gains[0] * x[0] + gains[1] * x[1] + gains[2] if h else gains[3]


def test_the_search_and_its_hessian_match_riccati_where_the_classes_agree():
    # Over three steps, only the first two inputs matter, and the first state is fixed.
    def cost(x, u):
        return x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2

    def law(x, gains, h):
        return offset_law(x, gains, h) if h < 2 else 0.0

    shared = {"horizon": 3, "cost": cost, "start": [1.0, 0.5], "noise_var": 0.05}
    exact = cart_env(**shared).scorer
    searched = cart_env(controller=ParametricLaw(law, [-4] * 4, 4), **shared).scorer
    assert exact.score(searched.optimal_controller).excess < 1e-3
    np.testing.assert_allclose(searched.hessian, exact.hessian, atol=0.1 * exact.hessian.max())


def test_the_hessian_of_a_pd_law_matches_exact_reoptimisation():
    """Under a linear law the features are collinear, which must not blow the differences up."""

    def pd_law(x, gains):
        return gains[0] * x[0] + gains[1] * x[1] + gains[2]

    scorer = cart_env(controller=ParametricLaw(pd_law, [-8, -6, -5], [0, 0, 8])).scorer
    task, start = scorer.task, scorer.optimal_controller.parameters

    def cost(gains, matrix=CART_MATRIX):
        affine = LQR().build(task, np.tile(gains, (task.horizon, 1, 1)))
        return exact_cost(task, scorer.model._replace(parameters=matrix), affine)

    def excess(shift):
        best = minimize(cost, start, (CART_MATRIX + shift,), jac="3-point", tol=1e-9).x
        return cost(best)

    shifts, centre = 1e-3 * np.eye(8).reshape(8, 2, 4), excess(0.0)
    expected = [(excess(shift) + excess(-shift) - 2 * centre) / 1e-6 for shift in shifts]
    np.testing.assert_allclose(np.einsum("ijj->ij", scorer.hessian).ravel(), expected, rtol=0.3)


def test_the_search_stops_at_the_box_and_handles_one_parameter():
    def push(x, gains):
        return gains[0]

    scorer = cart_env(controller=ParametricLaw(push, -2, -1)).scorer
    assert scorer.optimal_controller.parameters == pytest.approx([-1])
    assert not scorer.hessian.any()


@pytest.mark.parametrize("name", SYSTEMS)
def test_divergence_scores_inf_and_scoring_leaves_the_env_alone(name):
    env = make(name).unwrapped
    env.reset(seed=0)
    state = env.np_random.bit_generator.state
    size = env.task.input_dim
    for controller in (lambda x, h: np.full(size, 1e6 * (1 + x @ x)), lambda x, h: [np.nan] * size):
        assert env.score(controller, 64).excess == np.inf
    assert env.np_random.bit_generator.state == state


@pytest.mark.parametrize("name", ["bump", "drone"])
@pytest.mark.filterwarnings("ignore:the estimate has no working controller")
def test_wild_estimates_never_give_nan(name):
    scorer = scorer_of(name)
    for scale in (0.0, 3.0, 1e30):
        controller = controller_for(scorer, rng().normal(0, scale, scorer.task.shape))
        assert np.isfinite(controller.parameters).all()
        assert scorer.score(controller).excess > 1


def test_any_callable_is_scored_exactly_if_it_can_be():
    env = make("drone").unwrapped
    best = env.scorer.optimal_controller
    assert env.score(lambda x, h: best(x, h))[:2] == (pytest.approx(0, abs=1e-6), 0)
    clipped = env.score(lambda x, h: np.clip(best(x, h), -6, 6), 64)
    assert clipped.excess > 3 * clipped.standard_error > 0


def test_tracking_and_a_varying_start_enter_the_exact_cost():
    def cost(x, u, h):
        return (x[0] - np.sin(h)) ** 2 + 0.1 * u[0] ** 2

    env = TaskEnv(cart_task(cost=cost, start=lambda r: r.normal(0, 2, 2), power=None), CART_MATRIX)
    controller, totals = env.scorer.optimal_controller, []
    for seed in range(1000):
        state, total = env.reset(seed=seed)[1]["state"], 0.0
        for h in range(12):
            seen, reward, *_ = env.step(controller(state, h))
            state, total = seen[:2], total - reward
        totals.append(total)
    expected = exact_cost(env.task, env.scorer.model, controller)
    assert np.mean(totals) == pytest.approx(expected, abs=4 * np.std(totals) / np.sqrt(1000))


def test_the_softmin_gradient_is_the_derivative_of_the_misjudged_cost():
    costs, step = np.array([1.0, 1.5, 3.0]), 1e-6
    bumped = [softmin(costs + step * e, 0.7) @ costs for e in np.eye(3)]
    expected = (bumped - softmin(costs, 0.7) @ costs) / step
    np.testing.assert_allclose(softmin_gradient(costs, 0.7), expected, atol=1e-5)


def test_the_papers_stand_ins_find_what_matters_on_the_bump():
    scorer = scorer_of("bump")
    weights = np.diag(
        outer_product_blocks(scorer.task.controller, scorer.task, scorer.model, rng())[0]
    )
    assert weights[2] > 0
    assert not weights[3:].any()
    agent = explored("cost_minimization", make("bump"), 40, synthesis="softmin")
    assert scorer.score(agent.propose()).excess < 0.5
