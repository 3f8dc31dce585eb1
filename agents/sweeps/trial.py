"""One trial: explore, and at each checkpoint fit, propose and score. It touches no run folder."""

from __future__ import annotations

import contextlib
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator

from threadpoolctl import threadpool_limits

from agents.lookup.environments import make_env
from agents.lookup.references import Codes, pinned
from agents.registry import make_agent
from agents.running.seeding import Stream, child_seed
from agents.safety.safety_filter import SafetyWarning
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.meter import Meter
from agents.sweeps.metrics import score_checkpoint
from agents.sweeps.trial_files import TrialHistory, trial_files
from gym_taskexp.control.base import NoControllerWarning

WORKER_DIED = "The worker process died while it ran this trial, perhaps for lack of memory.\n"


def run_trial(trial: Trial, codes: Codes, on_episode: Callable[[], None] = lambda: None) -> Result:
    """The trial's files, or its traceback. `codes` is the user's code as the sweep read it."""
    try:
        with pinned(codes):
            return Result(trial, _TrialRun(trial, on_episode).run())
    except (Exception, SystemExit) as error:
        if _was_interrupted(error):
            raise KeyboardInterrupt from error
        return Result(trial, {}, traceback.format_exc())


class _TrialRun:
    """A trial under way."""

    def __init__(self, trial: Trial, on_episode: Callable[[], None]) -> None:
        self._started = time.perf_counter()
        self._trial = trial
        self._on_episode = on_episode
        setup = trial.setup
        env = make_env(setup.env, setup.env_options)
        self._env = Meter(env)
        self._scorer = env.unwrapped.scorer
        # The seed ignores the setup, so that all agents of a trial number meet the same noise.
        seed = child_seed(trial.seed, Stream.TRIAL, trial.number)
        self._agent = make_agent(setup.agent, env.unwrapped.task, seed, **setup.agent_options)
        self._history = TrialHistory()
        self._has_warmup = hasattr(self._agent, "_is_warming_up")
        self._warmup_episodes = 0
        self._unpromised_episodes = 0
        self._exploring_seconds = 0.0
        self._proposing_seconds = 0.0

    def run(self) -> dict[str, bytes]:
        with _one_thread(), warnings.catch_warnings():
            # The metrics tell of an early estimate that has no controller, and of unsafe episodes.
            warnings.simplefilter("ignore", NoControllerWarning)
            warnings.simplefilter("ignore", SafetyWarning)
            for checkpoint in self._trial.setup.checkpoints:
                for _ in range(checkpoint - self._agent.episodes):
                    self._explore()
                    self._on_episode()
                self._score()
        self._history.seconds = time.perf_counter() - self._started
        self._history.agent_seconds = self._exploring_seconds + self._proposing_seconds
        return trial_files(self._trial, self._agent, self._history)

    def _explore(self) -> None:
        agent = self._agent
        if self._has_warmup and agent._is_warming_up():  # type: ignore[attr-defined]
            self._warmup_episodes += 1
        began = time.process_time()
        agent.explore(self._env, 1)
        self._exploring_seconds += time.process_time() - began
        if agent.safety is not None and not agent.safety.is_promised:
            self._unpromised_episodes += 1

    def _score(self) -> None:
        agent = self._agent
        began = time.process_time()
        estimate = agent.fit()
        controller = agent.propose()
        # Only the last proposal counts: a user would not make the earlier ones.
        self._proposing_seconds = time.process_time() - began
        checkpoint = score_checkpoint(agent, self._scorer, estimate, controller, self._env.energy())
        if agent.task.has_constraints:
            checkpoint.metrics["violations"] = self._env.violations
            checkpoint.metrics["unpromised"] = self._unpromised_episodes
        if self._has_warmup:
            checkpoint.metrics["warmup_episodes"] = self._warmup_episodes
        self._history.add(checkpoint)


def _was_interrupted(error: BaseException | None) -> bool:
    """Ctrl-C inside compiled code comes out as another error, and is no failure of the trial."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Workers crawl without this, and a sum's rounding would depend on the machine's cores."""
    torch = sys.modules.get("torch")
    with threadpool_limits(1), contextlib.ExitStack() as restore:
        if torch is not None:
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield
