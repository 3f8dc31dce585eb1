"""MPC on simulators that share no code with the library, beside do-mpc and LQR.

python benchmarks/mpc.py [PART ...]

All but `look_ahead`, `risk_…` and `service` need `pip install do-mpc`, and `pcgym` needs that too.
"""

import dataclasses
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error, paired_ratio, proportion
from common.timing import Stopwatch
from common.trials import FIRST_SEED, seeds
from testbeds import processes
from testbeds.processes import Process

from agents import Agent, make_agent
from gym_taskexp import LQR, MPC, Task, Trajectory
from gym_taskexp.checks import Array

LOAD_VARIANCES = (1e-3, 1e-2, 1e-1)  # for the peer's filter, of which the best is reported


def fitted(task: Task, logs: list[Trajectory], seed: int) -> Agent:
    agent = make_agent("gaussian", task, seed)
    agent.observe(logs, check=False)
    return agent


def trial(process: Process, seed: int) -> tuple[Array, Agent]:
    """A truth from the prior, and an agent that has fitted three logs of it."""
    rng = np.random.default_rng(seed)
    truth = process.draw_truth(rng)
    return truth, fitted(process.task, process.logs(truth, rng), seed)


class Timed:
    """A controller of one rig as a simulator's policy, with the CPU time of each call."""

    def __init__(self, controller: Callable[[Array, int], Array]) -> None:
        self.controller = controller
        self.ms: list[float] = []

    def __call__(self, readings: Array, h: int) -> Array:
        reading = readings[0]
        start = time.process_time()
        action = self.controller(reading, h)
        self.ms.append(1e3 * (time.process_time() - start))
        return action


def speed() -> None:
    """A step on the van de Vusse reactor, beside do-mpc on the same fitted model."""
    from peers.ipopt_mpc import DoMpc

    process = processes.van_de_vusse()
    task = process.task
    results: dict[str, list[list[float]]] = {}
    for seed in seeds(6):
        truth, agent = trial(process, seed)
        p = process.named(agent.fit())
        ours = agent.propose()
        controllers = {"MPC": ours}
        margin = np.median(ours.margins["reactor ≤ 135"][30:])
        for name, kept in (("do-mpc, with MPC's margin", margin), ("do-mpc, with none", 0.0)):
            peer = DoMpc(task, lambda x, u, _, p=p: process.rates(x, u, p), 20, kept)
            controllers[name] = lambda x, h, peer=peer: peer(x, task.course.window(h, 21)[:, 0])
        for name, controller in controllers.items():
            timed = Timed(controller)
            episode = process.run(timed, truth, np.random.default_rng(seed))
            room = processes.VUSSE_CEILING - episode.states[:, 2, 0]
            row = [np.mean(timed.ms), *episode.costs, np.mean(room < 0.3), np.mean(room < 0)]
            results.setdefault(name, []).append(row)
    our_ms, our_costs, *_ = np.array(results["MPC"]).T
    print_row("", "ms a step", "× MPC's", "Cost", "MPC's over it", "Within 0.3 K", "Above ceiling")
    for name, rows in results.items():
        ms, costs, near, above = np.array(rows).T
        times = mean_with_error(ms), paired_ratio(ms, our_ms)
        cost = f"{costs.mean():.4g}", f"{our_costs.mean() / costs.mean():.4f}"
        print_row(name, *times, *cost, f"{near.mean():.0%}", f"{above.mean():.1%}")


def look_ahead() -> None:
    """The time of a step at ten times the look-ahead: in service, and from a stale plan."""
    base = processes.van_de_vusse()
    truth, agent = trial(base, FIRST_SEED)
    print_row("Look-ahead", "ms a step", "ms for the first step, which renews every stage")
    for horizon in (20, 200):
        process = base.changed(controller=MPC(horizon))
        timed = Timed(process.task.synthesise(agent.fit()))
        for seed in seeds(3):
            process.run(timed, truth, np.random.default_rng(seed))
        first_steps = timed.ms[:: process.task.horizon]
        print_row(horizon, f"{np.mean(timed.ms):.3g}", f"{np.mean(first_steps):.3g}")


def cell() -> None:
    """The cell's cost above its constrained optimum, after three runs of two kinds."""
    from peers.ipopt_mpc import cell_optimum

    process = processes.cell()
    above = []
    broken = []
    for seed in seeds(6):
        truth, logged = trial(process, seed)
        rng = np.random.default_rng([seed, 1])
        designed = make_agent("task_driven", process.task, seed)
        for _ in range(3):
            _explore(process, designed, truth, rng)
        optimum = cell_optimum(process, truth)
        episodes = [process.run(a.propose().batch, truth, rng, 4) for a in (logged, designed)]
        above.append([100 * (each.costs.mean() / optimum - 1) for each in episodes])
        broken.append([each.excesses > 0 for each in episodes])
    print_row("Runs", "% above the optimum", "At most", "Episodes that broke a limit")
    for i, name in enumerate(("Random binary current", "task_driven")):
        shares = np.array(above)[:, i]
        print_row(name, mean_with_error(shares), f"{shares.max():.2g}", np.sum(broken, (0, 2))[i])


def _explore(process: Process, agent: Agent, truth: Array, rng: np.random.Generator) -> None:
    def policy(readings: Array, h: int) -> Array:
        if h:
            agent.tell(readings[0])
        return agent.ask(readings[0])

    agent.tell(process.run(policy, truth, rng).readings[-1, :, 0])


def _risk(process: Process, fits: int) -> None:
    is_broken = []
    for seed in seeds(fits):
        truth, agent = trial(process, seed)
        rng = np.random.default_rng([seed, 1])
        is_broken.append(process.run(agent.propose().batch, truth, rng, 1000 // fits).excesses > 0)
    print_row("Fits", "Episodes that broke a limit", "Fits with any")
    print_row(fits, proportion(is_broken), np.any(is_broken, axis=1).sum())


def risk_cell() -> None:
    """Episodes of the cell that break a limit at a risk of 1%, each fit with its own truth."""
    _risk(processes.cell(), fits=50)


def risk_reactor() -> None:
    """The same for the reactor, which is asked for 5 K more than its ceiling."""
    _risk(processes.reactor().changed(exogenous={"target": 360.0}), fits=50)


def risk_vusse() -> None:
    """The same for the van de Vusse reactor."""
    _risk(processes.van_de_vusse(), fits=25)


TARGETS = np.repeat([350.0, 345.0, 352.0], [160, 120, 120])
SETTLED = [slice(end - 50, end) for end in (160, 280, 400)]


def _reactor_in_service(
    process: Process, truth: Array, seed: int, controller: Callable[..., Array]
) -> list[float]:
    """The cost, the peak and the largest steady error of `controller(y, h, target)`."""
    task = process.task
    p = process.named(truth)
    rng = np.random.default_rng([seed, 2])
    x = np.array(task.start)
    temperatures = []
    cost = 0.0
    for h, target in enumerate(TARGETS):
        reading = np.where(rng.random() < 0.1 or 200 <= h < 205, np.nan, rng.normal(x[1:], 0.2))
        u = task.limits.clip(controller(reading, h, target))
        cost += (x[1] - target) ** 2 + 0.01 * (u[0] - 300) ** 2
        temperatures.append(x[1])
        x = _with_feed(process, 3.0 * (h >= 60)).step(x, u, p)
        x = rng.normal(x, np.sqrt(task.known_noise))
    errors = temperatures - TARGETS
    return [cost, max(temperatures), max(abs(errors[part].mean()) for part in SETTLED)]


def _with_feed(process: Process, warmer: Any) -> Process:
    def rates(x: Any, u: Any, p: Any) -> Any:
        reactant, temperature = process.rates(x, u, p)
        return reactant, temperature + warmer

    return dataclasses.replace(process, rates=rates)


def _peer(process: Process, theta: Array, measured: list[int], load_var: float) -> Any:
    """do-mpc on an extended Kalman filter, which estimates the feed's temperature too."""
    from peers.ipopt_mpc import DoMpc, ExtendedKalman, stacked

    p = process.named(theta)
    mpc = DoMpc(process.task, lambda x, u, load: _with_feed(process, load).rates(x, u, p), 20)

    def step(x: Any, u: Any, load: Any) -> Any:
        return _with_feed(process, load).step(x, u, p, stacked)

    kalman = ExtendedKalman(process.task, step, measured, load_var)

    def controller(reading: Array, h: int, targets: Array) -> Array:
        kalman.update(reading)
        action = mpc(kalman.mean[:-1], targets, kalman.mean[-1])
        kalman.predict(action)
        return action

    return controller


def reactor() -> None:
    """Five horizons with unannounced set points, 3 K on the feed, and a tenth of readings lost."""
    process = processes.reactor()
    results: dict[str, list[list[float]]] = {}
    for seed in seeds(4):
        controllers = {}
        for horizon in (20, None):
            truth, agent = trial(process.changed(controller=MPC(horizon, offset_free=True)), seed)
            ours = agent.propose()
            controllers[f"MPC({horizon})"] = lambda y, h, target, ours=ours: ours(
                y, h, {"target": target}
            )
        for load_var in LOAD_VARIANCES:
            controllers[f"IPOPT, {load_var:g}"] = _peer(process, truth, [1], load_var)
        for name, controller in controllers.items():
            results.setdefault(name, []).append(
                _reactor_in_service(process, truth, seed, controller)
            )
    peers = [np.array(rows)[:, 0] for name, rows in results.items() if name.startswith("IPOPT")]
    best = min(peers, key=np.mean)
    print_row("", "Cost", "Against the best IPOPT", "Peak", "Largest steady error")
    for name, rows in results.items():
        costs, peaks, errors = np.array(rows).T
        ratio = f"{costs.mean() / best.mean():.4f}"
        print_row(name, f"{costs.mean():.5g}", ratio, f"{peaks.max():.2f}", f"{errors.max():.3f}")


def service() -> None:
    """100,000 steps of the reactor, with a new set point at every call."""
    process = processes.reactor().changed(controller=MPC(20, offset_free=True))
    task = process.task
    truth, agent = trial(process, FIRST_SEED)
    controller = agent.propose()
    rng = np.random.default_rng(FIRST_SEED)
    p = process.named(truth)
    x = np.array(task.start)
    print_row("Steps", "ms a step", "kB held by the next 1,000", "Peak in K", "RMS error in K")
    for block in range(5):
        ms = []
        temperatures = []
        steps = np.arange(20_000 * block, 20_000 * (block + 1))
        targets = 345.0 + 5 * (steps // 500 % 2)
        for h, target in zip(steps.tolist(), targets, strict=True):
            if h % 20_000 == 19_000:
                tracemalloc.start()
            reading = rng.normal(x[1:], 0.2)
            with Stopwatch() as watch:
                u = controller(reading, h, {"target": target})
            x = rng.normal(process.step(x, u, p), np.sqrt(task.known_noise))
            ms.append(1e3 * watch.seconds)
            temperatures.append(x[1])
        library = tracemalloc.Filter(True, "*gym_taskexp*")
        held = sum(t.size for t in tracemalloc.take_snapshot().filter_traces([library]).traces)
        tracemalloc.stop()
        error = np.sqrt(np.mean((temperatures - targets) ** 2))
        cells = f"{np.mean(ms[:19_000]):.3f}", f"{held / 1e3:.0f}", f"{max(temperatures):.2f}"
        print_row(f"to {steps[-1] + 1:,}", *cells, f"{error:.3f}")


def pcgym() -> None:
    """pcgym's stirred tank, which is asked for a concentration beyond its temperature limit."""
    from testbeds.pcgym_reactor import stirred_tank

    process = stirred_tank()
    task = process.task
    results: dict[str, list[list[float]]] = {}
    for seed in seeds(8):
        logs = process.logs(np.zeros(0), np.random.default_rng(seed))
        agent = fitted(task, logs, seed)
        with warnings.catch_warnings(action="ignore"):  # that LQR ignores the limits
            linear = fitted(dataclasses.replace(task, controller=LQR()), logs, seed).propose()
        peer = _peer(process, agent.fit(), [0, 1], load_var=0.0)
        controllers = {
            "MPC": agent.propose(),
            "LQR": linear,
            "do-mpc": lambda y, h, peer=peer: peer(y, h, task.course.window(h, 21)[:, 0]),
        }
        for name, controller in controllers.items():
            timed = Timed(controller)
            episode = process.run(timed, np.zeros(0), np.random.default_rng([seed, 1]))
            outside = task.state_limits.broken_by(episode.states[:, :, 0]).any(axis=1).sum()
            row = [*episode.costs, outside, *episode.excesses, np.mean(timed.ms)]
            results.setdefault(name, []).append(row)
    print_row("", "Cost", "Steps outside, of 800", "Furthest outside in K", "ms a step")
    for name, rows in results.items():
        costs, outside, excesses, ms = np.array(rows).T
        cells = int(outside.sum()), f"{max(excesses.max(), 0):.2g}", f"{ms.mean():.2g}"
        print_row(name, mean_with_error(costs), *cells)


if __name__ == "__main__":
    risks = risk_cell, risk_reactor, risk_vusse
    run_parts(__doc__, speed, look_ahead, cell, *risks, reactor, service, pcgym)
