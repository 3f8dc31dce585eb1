"""What adaptive shrinkage and averaged synthesis gain, and whether their intervals hold.

    python benchmarks/structure.py [PART ...]

RACE_CAR names the folder of the race car's measured logs.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from common.command import print_row, run_parts
from common.coverage import EFFECT_SIZES, coverage_cells, coverage_counts, holds_truth
from common.summaries import mean_with_interval, paired_ratio
from common.timing import Stopwatch, cpu_seconds
from common.trials import FIRST_SEED, Options, built_in_env, explored, over_seeds, seeds
from testbeds.drones import built_in_matrix, noisy_drone, random_drone
from testbeds.measured import race_car_logs, race_car_task

from agents import make_agent
from agents.estimation import prior_posterior
from agents.estimation.least_squares import LeastSquares
from agents.estimation.shrinkage.adaptive import Adaptive
from agents.estimation.synthesis import controller_for
from agents.offline.validation import validated
from agents.sweeps.sweep import checkpoints
from gym_taskexp import TaskEnv
from gym_taskexp.checks import Array

BOTH = {"estimator": "adaptive", "synthesis": "averaged"}
FAINT_EPISODES = (10, 20, 40, 80)
LONE_ENTRY = (3, 7)  # of the drone's A: the effect of the second thrust on the first velocity
LONE_DRAWS = 200
RACE_CAR_FITTED_RUNS = 30


def paired_trial(seed: int, env: TaskEnv, episodes: int) -> list[float]:
    """Three excess costs, followed by `coverage_counts`.

    They are of the default, of both options, and of least squares on the data of both options.
    """
    default = explored(env, "task_driven", seed, episodes)
    both = explored(env, "task_driven", seed, episodes, **BOTH)
    same_data = controller_for(both.posterior.plain, "optimal", np.random.default_rng(0))
    excess = [env.excess_cost(each) for each in (default.propose(), both.propose(), same_data)]
    return excess + coverage_counts(both.posterior, env.scorer.model.matrix)


def report_paired_trials(label: object, results: Array) -> None:
    default, both, same_data = results[:, :3].T
    print_row(
        label,
        mean_with_interval(default),
        mean_with_interval(both),
        paired_ratio(both, default),
        paired_ratio(both, same_data),
        *coverage_cells(results[:, 3:]),
    )


def drones() -> None:
    """The built-in drone, sparse ones, and ones with no zeros."""
    print_row("drone", "default", "both", "ratio", "ratio on the same data", *EFFECT_SIZES)
    for kind, count in (("built-in", 100), ("sparse", 100), (0.003, 200), (0.01, 200), (0.03, 200)):
        results = over_seeds(drone_trial, count, kind)
        report_paired_trials(kind, results)


def drone_trial(seed: int, kind: str | float) -> list[float]:
    return paired_trial(seed, random_drone(kind, seed), episodes=50)


def bump() -> None:
    """The bump, whose A has no zeros."""
    print_row("system", "default", "both", "ratio", "ratio on the same data", *EFFECT_SIZES)
    report_paired_trials("bump", over_seeds(bump_trial, 20))


def bump_trial(seed: int) -> list[float]:
    return paired_trial(seed, built_in_env("bump"), episodes=110)


def faint() -> None:
    """So much noise that the inputs' gains emerge slowly, and look like zeros until then."""
    print_row("episodes", "default", "both", "ratio")
    by_default = over_seeds(faint_trial, 30, {}).T
    by_both = over_seeds(faint_trial, 30, BOTH).T
    for episodes, default, both in zip(FAINT_EPISODES, by_default, by_both, strict=True):
        print_row(episodes, *map(mean_with_interval, (default, both)), paired_ratio(both, default))


def faint_trial(seed: int, options: Options) -> list[float]:
    env = noisy_drone()
    agent = make_agent("task_driven", env.task, seed, **options)
    excess = []
    for episodes in FAINT_EPISODES:
        agent.explore(env, episodes - agent.episodes)
        excess.append(env.excess_cost(agent.propose()))
    return excess


def lone() -> None:
    """One more effect among the drone's zeros, by its size in least-squares standard errors."""
    env = built_in_env("drone")
    least_squares = explored(env, "gaussian", FIRST_SEED, episodes=50).posterior
    standard_error = least_squares.errors[LONE_ENTRY]
    # These few rows have the covariates of all the data, so only their noise need be redrawn.
    features = least_squares.factor[:, : env.task.feature_dim]
    truth = built_in_matrix()
    rng = np.random.default_rng(FIRST_SEED)
    print_row(
        "size", "squared error / least squares'", "interval holds it", "± 1.96 errors hold it"
    )
    for size in (0.5, 1, 2, 3, 4, 5, 6, 8):
        truth[LONE_ENTRY] = size * standard_error
        results = []
        for _ in range(LONE_DRAWS):
            targets = rng.normal(features @ truth.T, np.sqrt(least_squares.noise_var))
            rows = np.hstack([features, targets])
            adaptive = Adaptive(LeastSquares.from_rows(env.task, rows, least_squares.count))
            error = (adaptive.mean - truth)[LONE_ENTRY] / standard_error
            is_in_interval, is_within_errors = holds_truth(adaptive, truth)
            results.append((error**2, is_in_interval[LONE_ENTRY], is_within_errors[LONE_ENTRY]))
        squared_error, in_interval, within_errors = np.mean(results, axis=0)
        print_row(size, f"{squared_error:.2f}", f"{in_interval:.0%}", f"{within_errors:.0%}")


def single_trial(seed: int, system: str, agent_name: str, episodes: int, options: Options) -> list:
    """The excess cost, followed by `coverage_counts` if the estimator is adaptive."""
    env = built_in_env(system)
    agent = explored(env, agent_name, seed, episodes, **options)
    with warnings.catch_warnings(action="ignore"):  # a controller that fails scores inf
        excess = env.excess_cost(agent.propose())
    if not isinstance(agent.posterior, Adaptive):
        return [excess]
    return [excess, *coverage_counts(agent.posterior, env.scorer.model.matrix)]


def report_trials(system: str, agent: str, episodes: int, count: int, options: Options) -> Array:
    """Print the mean, median and 90th percentile of the excess cost, and return each trial's."""
    results = over_seeds(single_trial, count, system, agent, episodes, options)
    excess = results[:, 0]
    cells = [
        mean_with_interval(excess),
        f"{np.median(excess):.3g}",
        f"{np.percentile(excess, 90):.3g}",
    ]
    if options:
        cells += coverage_cells(results[:, 1:])
    print_row(f"{system}, {episodes}", agent, *cells)
    return excess


def design() -> None:
    """Task-driven against Gaussian exploration, when each has both options."""
    print_row("system", "agent", "mean", "median", "90th percentile", *EFFECT_SIZES)
    for system, episodes, count in (("drone", 20, 400), ("car", 60, 100)):
        task_driven = report_trials(system, "task_driven", episodes, count, BOTH)
        gaussian = report_trials(system, "gaussian", episodes, count, BOTH)
        print_row(f"{system}, {episodes}", "ratio", paired_ratio(task_driven, gaussian))


def car() -> None:
    """The car at 600 episodes, with both options."""
    print_row("both options", "agent", "mean", "median", "90th percentile", *EFFECT_SIZES)
    report_trials("car", "task_driven", episodes=600, count=50, options=BOTH)


def car_by_default() -> None:
    """The same trials with the defaults."""
    print_row("defaults", "agent", "mean", "median", "90th percentile")
    report_trials("car", "task_driven", episodes=600, count=50, options={})


def race_car() -> None:
    """The errors of both estimators on held-out runs of a real car."""
    runs = race_car_logs()
    if runs is None:
        print_row("race car", "skipped: RACE_CAR is not set")
        return
    task = race_car_task()

    def held_out_errors(order: Sequence[int]) -> list[list[Array]]:
        """(one step, free run) × (least squares, adaptive) × states."""
        fitted = [runs[i] for i in order[:RACE_CAR_FITTED_RUNS]]
        held_out = [runs[i] for i in order[RACE_CAR_FITTED_RUNS:]]
        posterior = prior_posterior(task, "adaptive").updated(*fitted)
        plain = validated(posterior.plain, held_out)
        adaptive = validated(posterior, held_out)
        return [[plain.one_step, adaptive.one_step], [plain.free_run, adaptive.free_run]]

    rng = np.random.default_rng(FIRST_SEED)
    in_order = held_out_errors(range(len(runs)))
    splits = np.stack([held_out_errors(rng.permutation(len(runs))) for _ in range(100)], axis=-1)
    print_row("race car", *task.state_names)
    for index, kind in enumerate(("one step", "free run")):
        for name, errors in zip(("least squares", "adaptive"), in_order[index], strict=True):
            print_row(f"last 11 runs, {kind}, {name}", *(f"{error:.4g}" for error in errors))
        plain, adaptive = splits[index]  # each is states × splits
        print_row(f"100 splits, {kind}, ratio", *map(paired_ratio, adaptive, plain))


def speed() -> None:
    """The time of a trial with both options, over that of the default."""
    print_row("system", "default, s", "both options", "with ten checkpoints, s", "both options")
    for system, episodes, count in (("drone", 50, 20), ("bump", 110, 2), ("car", 600, 1)):
        single_trial(0, system, "task_driven", 4, BOTH)  # compiles, and finds the true optimum
        default_times = []
        both_times = []
        for seed in seeds(count):
            default_times.append(trial_seconds(seed, system, episodes, {}))
            both_times.append(trial_seconds(seed, system, episodes, BOTH))
        cells = []
        for default, both in zip(np.mean(default_times, 0), np.mean(both_times, 0), strict=True):
            cells += [f"{default:.3g}", f"{both / default:.2f} ×"]
        print_row(system, *cells)


def trial_seconds(seed: int, system: str, episodes: int, options: Options) -> tuple[float, float]:
    """Exploring with one scored proposal at the end, and with the ten of `train.py`."""
    env = built_in_env(system)
    agent = make_agent("task_driven", env.task, seed, **options)
    exploring = 0.0
    proposals = []
    for checkpoint in checkpoints(episodes, 10):
        exploring += cpu_seconds(agent.explore, env, checkpoint - agent.episodes)
        with Stopwatch() as watch:
            env.excess_cost(agent.propose())
        proposals.append(watch.seconds)
    return exploring + proposals[-1], exploring + sum(proposals)


if __name__ == "__main__":
    run_parts(__doc__, drones, faint, lone, design, car, car_by_default, bump, race_car, speed)
