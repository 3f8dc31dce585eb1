"""Designed, step and random binary experiments of equal energy, on simulators that others wrote.

    python benchmarks/closed_loop.py [PART ...]

The board needs `tclab`, and the motor `gym-electric-motor`.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error, paired_difference
from common.trials import seeds
from peers.classical_inputs import random_binary, steps

from agents import design_experiment, fit_logs, make_agent
from agents.estimation import prior_posterior
from agents.estimation.synthesis import controller_for
from gym_taskexp import Task, Trajectory
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of

TRIALS = 8
RUNS = 3
REFERENCE_RUNS = 20
SCORED_EPISODES = 16
HOLDS = (1 / 30, 1 / 15, 1 / 10, 2 / 15, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 3 / 4, 1)  # of the horizon
TRIES_PER_HOLD = 24

Feedback = Callable[[Array, int], Array]
TestSignal = Callable[[Task, np.random.Generator, int, int], Array | None]


class OutsideRig(Protocol):
    task: Task

    def run(self, controller: Feedback, seed: int) -> tuple[Trajectory, Array]:
        """The log, and the noiseless states, which only scoring may see."""


class Comparison:
    """Trials on one rig.

    A reference fit to many runs stands for the truth. Only the scores, and the choice of the
    baselines' hold times, use it.
    """

    def __init__(self, rig: OutsideRig) -> None:
        self.rig = rig
        self.task = rig.task
        self.rng = np.random.default_rng(0)
        holds = self.rng.choice([self.task.horizon // n for n in (3, 5, 10)], REFERENCE_RUNS)
        logs = [self.play(random_binary(self.task, self.rng, 0, hold)) for hold in holds]
        self.reference = fit_logs(self.task, logs, validate=False)
        self.model = self.reference.posterior.model
        self.hessian_blocks = self.task.controller.hessian_blocks(
            self.reference.controller, self.model, self.rng
        )

    def play(self, plan: Array) -> Trajectory:
        assert np.isclose(np.sum(plan**2), self.task.budget, rtol=1e-3)
        seed = int(self.rng.integers(2**31))
        log, _ = self.rig.run(lambda y, h: plan[h], seed)
        return log

    def cost(self, controller: Feedback) -> float:
        """The mean cost on the rig, with the same noise for every controller."""
        costs = []
        for seed in range(SCORED_EPISODES):
            log, states = self.rig.run(controller, seed)
            costs.append(sum(self.task.cost(states[h], u, h) for h, u in enumerate(log.inputs)))
        return float(np.mean(costs))

    def predicted_excess(self, covariates: Array) -> float:
        uncertainty = self.reference.posterior.uncertainty
        return uncertainty.predicted_excess(self.hessian_blocks, covariates)

    def best_hold(self, signal: TestSignal) -> int:
        """The hold time, in steps, at which `signal` has the least predicted excess."""
        holds = [round(share * self.task.horizon) for share in HOLDS]
        losses = [
            np.mean([self._hold_loss(signal, hold) for _ in range(TRIES_PER_HOLD)])
            for hold in holds
        ]
        return holds[np.argmin(losses)]

    def _hold_loss(self, signal: TestSignal, hold: int) -> float:
        plans = [signal(self.task, self.rng, run, hold) for run in range(RUNS)]
        if plans[0] is None:
            return np.inf
        covariates = 0.0
        loss = 0.0
        for run_count, plan in enumerate(plans, start=1):
            covariates = covariates + covariates_of(self.task, self.model, [self.play(plan)])
            # Excess falls as 1 / runs, so this counts every row of the table alike.
            loss += run_count * self.predicted_excess(covariates)
        return loss

    def trial(self, seed: int, signal: TestSignal | None, hold: int) -> list[tuple[float, float]]:
        """The cost on the rig and the predicted excess after each run. No `signal` is a design."""
        self.rng = np.random.default_rng(seed)
        agent = make_agent("gaussian", self.task, seed)  # it only fits and proposes
        logs = []
        results = []
        for run in range(RUNS):
            if signal is None:
                plan = design_experiment(self.task, logs, seed=seed).inputs
            else:
                plan = signal(self.task, self.rng, run, hold)
            logs.append(self.play(plan))
            agent.observe(logs[-1:])
            covariates = covariates_of(self.task, self.model, logs)
            results.append((self.cost(agent.propose()), self.predicted_excess(covariates)))
        return results


def compare(rig: OutsideRig) -> None:
    comparison = Comparison(rig)
    from_guesses = controller_for(prior_posterior(rig.task), "optimal", np.random.default_rng(0))
    reference_cost = comparison.cost(comparison.reference.controller)
    guess_cost = comparison.cost(from_guesses)
    print(comparison.reference)
    print(f"Cost from the guesses {guess_cost:.5g}, and from that fit {reference_cost:.6g}")

    methods: dict[str, tuple[TestSignal | None, int]] = {"designed": (None, 0)}
    for name, signal in (("step", steps), ("binary", random_binary)):
        hold = comparison.best_hold(signal)
        methods[f"{name}, held {hold}"] = signal, hold

    print_row("inputs", "run", "cost", "above that fit's", "above designed, 95%", "predicted")
    for name, (signal, hold) in methods.items():
        trials = [comparison.trial(seed, signal, hold) for seed in seeds(TRIALS)]
        costs, predicted = np.transpose(trials)  # each is runs × trials
        if signal is None:
            designed_costs = costs
        for run in range(RUNS):
            print_row(
                name,
                run + 1,
                f"{costs[run].mean():.6g}",
                mean_with_error(costs[run] - reference_cost),
                paired_difference(costs[run], designed_costs[run]) if signal else "",
                mean_with_error(predicted[run]),
            )


def board() -> None:
    """The two-heater board, whose sensors round."""
    from testbeds.heater_board import HeaterBoard

    compare(HeaterBoard())


def white_board() -> None:
    """The board with independent errors in place of the rounding."""
    from testbeds.heater_board import HeaterBoard

    compare(HeaterBoard(has_white_noise=True))


def motor() -> None:
    """A series DC motor."""
    from testbeds.dc_motor import DCMotor

    compare(DCMotor())


if __name__ == "__main__":
    run_parts(__doc__, board, white_board, motor)
