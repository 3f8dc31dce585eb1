"""Designed, step and random binary experiments of equal energy, on rigs that others wrote."""

import numpy as np
from common import FIRST_SEED, row, run_parts, summary
from outside_rigs import Board, Motor
from physical_design import difference

from agents import design_experiment, fit_logs, make_agent
from agents.estimation import prior_posterior
from agents.estimation.synthesis import controller_for
from agents.planning.plans import project
from gym_taskexp.information import covariates_of

SEEDS = 8
RUNS = 3
REFERENCE_RUNS = 20
SCORED_EPISODES = 16
HOLDS = (1 / 30, 1 / 15, 1 / 10, 2 / 15, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 3 / 4, 1)  # of the horizon


def at_full_budget(task, is_on):
    """None if those inputs cannot spend it within their bounds."""
    plan = is_on.astype(float)[:, :, None]
    project(plan, *task.limits, task.budget, True)
    return plan[:, :, 0] if np.isclose(np.sum(plan**2), task.budget) else None


def step(task, rng, run, hold):
    """Each input in turn is on for `hold` steps. Each run begins with another."""
    steps, count = np.arange(task.horizon)[:, None], task.input_dim
    starts = np.roll(np.arange(count), run) * min(task.horizon // count, task.horizon - hold)
    return at_full_budget(task, (starts <= steps) & (steps < starts + hold))


def binary(task, rng, run, hold):
    """Drawn again until it can spend the budget, and no input is idle or another's copy."""
    count = -(-task.horizon // hold)
    while count >= task.input_dim:
        bits = rng.integers(2, size=(count, task.input_dim))
        plan = at_full_budget(task, bits.repeat(hold, axis=0)[: task.horizon])
        if plan is not None and np.linalg.matrix_rank(bits) == task.input_dim:
            return plan
    return None


class Comparison:
    """A fit to many runs stands for the truth. Only the scores and the baselines' holds use it."""

    def __init__(self, rig):
        self.rig, self.task, self.rng = rig, rig.task, np.random.default_rng(0)
        holds = self.rng.choice([self.task.horizon // n for n in (3, 5, 10)], REFERENCE_RUNS)
        logs = [self.play(binary(self.task, self.rng, 0, hold)) for hold in holds]
        self.reference = fit_logs(self.task, logs, validate=False)
        self.model = self.reference.posterior.model
        self.blocks = self.task.controller.hessian_blocks(
            self.reference.controller, self.model, self.rng
        )

    def play(self, plan):
        assert np.isclose(np.sum(plan**2), self.task.budget, rtol=1e-3)
        return self.rig.run(lambda y, h: plan[h], int(self.rng.integers(2**31)))[0]

    def cost(self, controller):
        """On the rig, and with the same noise for every controller."""
        episodes = (self.rig.run(controller, seed) for seed in range(SCORED_EPISODES))
        return np.mean(
            [
                sum(self.task.cost(states[h], u, h) for h, u in enumerate(log.inputs))
                for log, states in episodes
            ]
        )

    def predicted(self, covariates):
        return self.reference.posterior.uncertainty.predicted_excess(self.blocks, covariates)

    def best_hold(self, kind):
        def excess(hold):
            plans = [kind(self.task, self.rng, run, hold) for run in range(RUNS)]
            if plans[0] is None:
                return np.inf
            each = [covariates_of(self.task, self.model, [self.play(plan)]) for plan in plans]
            # Excess falls as 1 / runs, so this counts every row of the table alike.
            return sum(n * self.predicted(total) for n, total in enumerate(np.cumsum(each, 0), 1))

        holds = [round(share * self.task.horizon) for share in HOLDS]
        return min(holds, key=lambda hold: np.mean([excess(hold) for _ in range(24)]))

    def trial(self, seed, kind=None, hold=None):
        """After each run, the cost on the rig and the predicted excess."""
        self.rng, logs, results = np.random.default_rng(seed), [], []
        agent = make_agent("gaussian", self.task, seed)
        for run in range(RUNS):
            if kind is None:
                plan = design_experiment(self.task, logs, seed=seed).inputs
            else:
                plan = kind(self.task, self.rng, run, hold)
            logs.append(self.play(plan))
            agent.observe(logs[-1:])
            covariates = covariates_of(self.task, self.model, logs)
            results.append((self.cost(agent.propose()), self.predicted(covariates)))
        return results


def compare(rig):
    comparison, seeds = Comparison(rig), range(FIRST_SEED, FIRST_SEED + SEEDS)
    guessed = controller_for(prior_posterior(rig.task), "optimal", np.random.default_rng(0))
    best = comparison.cost(comparison.reference.controller)
    print(comparison.reference)
    print(f"Cost from the guesses {comparison.cost(guessed):.5g}, and from that fit {best:.6g}")
    methods = {"designed": ()}
    for kind in (step, binary):
        hold = comparison.best_hold(kind)
        methods[f"{kind.__name__}, held {hold}"] = kind, hold
    row("inputs", "run", "cost", "above that fit's", "above designed, 95%", "predicted")
    designed = None
    for name, method in methods.items():
        costs, predicted = np.transpose([comparison.trial(seed, *method) for seed in seeds])
        designed = costs if designed is None else designed
        for run, cost in enumerate(costs):
            gap = difference(cost, designed[run]) if method else ""
            cells = f"{cost.mean():.6g}", summary(cost - best), gap, summary(predicted[run])
            row(name, run + 1, *cells)


def board():
    compare(Board())


def white_board():
    compare(Board(is_white=True))


def motor():
    compare(Motor())


if __name__ == "__main__":
    run_parts(board, white_board, motor)
