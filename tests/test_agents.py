import dataclasses
import gc
import json
import types

import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, SYSTEMS, cart_env, explored, make, rng

from agents import Agent, GaussianAgent, ShootingPlanner, check_agent, load_agent, make_agent
from agents.registry import AGENTS
from agents.sweeps.presets import paper_options
from gym_taskexp import InputError, Prior

PAPERS_AGENTS = ["task_driven", "uniform", "gaussian", "cost_minimization"]


def predicted(env, agent):
    return env.unwrapped.scorer.predicted_excess(agent.posterior.covariates)


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_keeps_the_contract(name):
    check_agent(name, cart_env(horizon=6), **{"update_every": 2} if name == "ppo" else {})
    assert explored(name, cart_env(horizon=6), 3).posterior.count == 18


def test_the_papers_preset_keeps_the_contract_across_epochs():
    options = paper_options("bump") | {"warmup": 2, "epoch": 3}
    check_agent("task_driven", make("bump"), episodes=8, **options)
    warm, gaussian = explored("task_driven", make("bump"), 2, **options), make("bump")
    np.testing.assert_array_equal(warm.fit(), explored("gaussian", gaussian, 2).fit())


class Forgetful(GaussianAgent):
    count = 0

    def policy(self, rng):
        self.count += 1
        return lambda state, step, energy: [np.sin(self.count * step)]


class Unseeded(Agent):
    def policy(self, rng):
        return lambda state, step, energy: np.random.default_rng().normal(size=1)


class Greedy(GaussianAgent):
    def explore(self, env, episodes):
        super().explore(env, episodes + 1)


@pytest.mark.parametrize(
    ("cls", "rule"), [(Forgetful, "saving"), (Unseeded, "seeding"), (Greedy, "exact episodes")]
)
def test_the_conformance_check_names_the_broken_rule(cls, rule):
    with pytest.raises(AssertionError, match=rule):
        check_agent(cls, cart_env())


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", PAPERS_AGENTS)
def test_every_pair_learns_within_its_budget(system, name):
    env = make(system)
    agent, truth = explored(name, env, 2), env.unwrapped.scorer.model.matrix
    early = agent.fit()
    agent.explore(env, 14)
    assert max(np.sum(run.inputs**2) for run in agent.runs) <= agent.task.budget * (1 + 1e-9)
    errors = [
        np.sum((a - truth) @ agent.posterior.covariates * (a - truth)) for a in (early, agent.fit())
    ]
    assert errors[1] < min(errors[0], 3 * 0.1 * truth.size)


@pytest.mark.parametrize(
    ("system", "episodes", "limit", "factor"),
    [("drone", 20, 117.24, 1.1), ("bump", 60, 0.2285, 1.6)],
)
def test_task_driven_comes_near_the_limit_and_beats_the_rest(system, episodes, limit, factor):
    env = make(system)
    ours, *others = (predicted(env, explored(name, env, episodes)) for name in PAPERS_AGENTS)
    assert ours < factor * limit / episodes
    assert ours < min(others[:2])


def test_task_driven_beats_gaussian_on_the_car():
    env = make("car")
    # A median, since an early Hessian now and then lands in the wrong basin.
    ours = np.median([predicted(env, explored("task_driven", env, 60, seed)) for seed in range(3)])
    assert ours < 0.85 * predicted(env, explored("gaussian", env, 60))


def test_gaussian_excess_cost_falls_as_its_constant_over_t():
    env = make("drone")
    assert 400 * predicted(env, explored("gaussian", env, 400)) == pytest.approx(399.242, rel=0.1)
    costs = [
        env.unwrapped.excess_cost(explored("gaussian", env, 60, s).propose()) for s in range(60)
    ]
    assert np.mean(costs) == pytest.approx(399.242 / 60, abs=3 * np.std(costs) / np.sqrt(60))


def test_each_classical_design_wins_on_its_own_criterion():
    names = "uniform", "a_optimal", "d_optimal"
    spectra = np.array(
        [np.linalg.eigvalsh(explored(n, make("drone"), 20).posterior.covariates) for n in names]
    )
    scores = spectra[:, 0], -np.sum(1 / spectra, axis=1), np.sum(np.log(spectra), axis=1)
    assert [int(np.argmax(score)) for score in scores] == [0, 1, 2]


def test_task_driven_with_the_identity_is_a_optimal():
    ours = explored("task_driven", make("drone"), 6, hessian=np.eye(10))
    np.testing.assert_array_equal(ours.fit(), explored("a_optimal", make("drone"), 6).fit())


def test_an_agent_of_the_default_task_learns_another_matrix():
    default = make("drone").unwrapped
    other = default.scorer.model.matrix + rng().normal(0, 0.01, (6, 10))
    env, agent = make("drone", true_matrix=other), make_agent("task_driven", default.task, 0)
    agent.explore(env, 50)
    assert env.unwrapped.excess_cost(agent.propose()) < 0.1 * default.excess_cost(agent.propose())


@pytest.mark.parametrize("system", SYSTEMS)
def test_no_reference_leads_from_the_task_to_the_true_matrix(system):
    env = make(system).unwrapped
    truth, seen, stack = env.scorer.model.matrix, set(), [env.task]
    while stack:
        item = stack.pop()
        if type(item).__module__.startswith("numba."):  # its registries reach the whole process
            continue
        if id(item) in seen or isinstance(item, type | types.ModuleType):
            continue
        seen.add(id(item))
        assert item is not env
        assert not (isinstance(item, np.ndarray) and np.array_equal(item, truth))
        if isinstance(item, types.FunctionType):
            stack += [v for v in item.__globals__.values() if not callable(v)]
        else:
            stack += gc.get_referents(item)


def test_agents_of_one_seed_meet_the_same_noise_and_neighbouring_seeds_do_not():
    def noise(name, seed):
        agent = explored(name, cart_env(), 3, seed)
        return [run.states[1:] - agent.task.features_of(run) @ CART_MATRIX.T for run in agent.runs]

    np.testing.assert_allclose(noise("uniform", 0), noise("gaussian", 0), atol=1e-12)
    assert not np.intersect1d(
        np.round(noise("gaussian", 0), 9), np.round(noise("gaussian", 1), 9)
    ).size


def test_the_design_spends_nothing_on_known_entries():
    env = make("drone")
    known = env.unwrapped.scorer.model.matrix.copy()
    known[4, 7] = np.nan
    for name in ("task_driven", "uniform", "d_optimal"):
        agent = make_agent(
            name, dataclasses.replace(env.unwrapped.task, prior=Prior(known=known)), 0
        )
        agent.explore(env, 3)
        assert np.sum(agent.runs[-1].inputs[:, 1] ** 2) > 0.99 * 500


def test_a_guess_or_earlier_data_replace_the_warm_up():
    earlier = explored("gaussian", cart_env(), 2)
    for prior in (Prior(guess=CART_MATRIX + 0.01), Prior(data=earlier.runs)):
        planned = explored("task_driven", cart_env(prior=prior), 1)
        assert not np.allclose(planned.runs[0].inputs, earlier.runs[0].inputs)
    np.testing.assert_allclose(make_agent("uniform", planned.task).fit(), earlier.fit())


def test_ask_and_tell_equals_explore():
    reference = explored("task_driven", cart_env(), 3)
    agent = make_agent("task_driven", reference.task, 0)
    for run in reference.runs:
        for step, action in enumerate(run.inputs):
            np.testing.assert_allclose(agent.ask(run.states[step]), action)
            assert agent.tell(run.states[step + 1], action) == (step == 11)
    np.testing.assert_array_equal(agent.fit(), reference.fit())
    assert agent.predicted_excess() == pytest.approx(predicted(cart_env(), agent), rel=0.5)


def test_invalid_transitions_split_a_run_and_an_episode_may_end_early():
    agent = make_agent("gaussian", cart_env().task, 0)
    for step in range(5):
        agent.ask([step, 0])
        agent.tell([step + 1, 0], valid=step != 2)
    with pytest.raises(InputError, match="not the one last told"):
        agent.ask([0, 0])
    with pytest.raises(RuntimeError, match="end_episode"):
        agent.explore(cart_env(), 1)
    agent.end_episode()
    assert [run.states[:, 0].tolist() for run in agent.runs] == [[0, 1, 2], [3, 4, 5]]
    assert agent.episodes == 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("task-driven", {}, "did you mean 'task_driven'"),
        ("uniform", {"warm_up": 1}, "did you mean 'warmup'"),
        ("uniform", {"planner": "mppi"}, "unknown planner 'mppi'"),
        ("uniform", {"planner": {"name": "shooting", "candidates": 0}}, "candidates is 0"),
        ("task_driven", {"hessian": np.eye(3)}, r"shape \(3, 3\)"),
        ("task_driven", {"hessian": "outer"}, "needs a parametric law"),
        ("gaussian", {"seed": -1}, "seed is -1"),
        ("json:loads", {}, "name an Agent class"),
    ],
)
def test_bad_agents_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        make_agent(name, make("drone").unwrapped.task, **options)


def test_calls_out_of_order_are_named():
    agent = make_agent("uniform", cart_env().task)
    for call, message in ((agent.fit, "explore"), (lambda: agent.tell([0, 0]), "before ask")):
        with pytest.raises(RuntimeError, match=message):
            call()
    with pytest.raises(InputError, match="episodes is -1"):
        agent.explore(cart_env(), -1)
    with pytest.raises(InputError, match="needs a budget"):
        make_agent("uniform", make("drone", power=None).unwrapped.task)


def test_saved_agents_keep_their_options_and_refuse_what_they_cannot_read(tmp_path):
    env, path = cart_env(), tmp_path / "agent.npz"
    agent = explored("uniform", env, 2, planner=ShootingPlanner(candidates=7))
    agent.save(path)
    loaded = load_agent(path, env.task)
    for each in (agent, loaded):
        each.explore(env, 1)
    np.testing.assert_array_equal(agent.fit(), loaded.fit())
    with pytest.raises(InputError, match="horizon 12"):
        load_agent(path, cart_env(horizon=5).task)
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes()) | {"format_version": 99}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(InputError, match="format version 99"):
        load_agent(path, env.task)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        load_agent(path, env.task)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/fixtures/**/agent.npz")), ids=lambda p: p.parts[-3]
)
def test_released_agents_still_open_and_carry_on(path):
    env = make("drone", horizon=8)
    agent = load_agent(path, env.unwrapped.task)
    np.testing.assert_allclose(agent.fit(), np.load(path.with_name("results.npz"))["estimates"][-1])
    agent.explore(env, 1)
    assert [len(run) for run in agent.runs] == [8] * 6
