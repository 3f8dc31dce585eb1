"""The agents of one system side by side: rescored, summarised, and set against the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.design.limit import Limit, information_limit
from agents.lookup.environments import make_env
from agents.lookup.references import code_of
from agents.lookup.sources import source_of
from agents.reports.statistics import (
    bootstrap,
    episodes_to_reach,
    interquartile_mean,
    mean_and_error,
)
from agents.running.progress import Progress
from agents.storage.loading import Group
from gym_taskexp.checks import Array, InputError
from gym_taskexp.scoring import Scorer

Row = dict[str, Any]


@dataclass(eq=False)
class Comparison:
    system: str
    groups: list[Group]
    scorer: Scorer | None = None
    limit: Limit | None = None

    def rescore(self, progress: Progress) -> None:
        """Rebuild the system, score every saved controller on it again, and find its limit."""
        # The project may have moved between one agent's runs and another's.
        setups = [group.setup for group in self.groups]
        setup = next((s for s in setups if Path(source_of(s.env)).is_file()), setups[0])
        code = code_of(setup.env)
        plans = [plan for group in self.groups if group.records for plan in group.plans]
        if code and not all(plan.was_run_with("env", code) for plan in plans):
            raise InputError(f"{setup.env}, or a helper of it, has changed since the runs")
        env = make_env(setup.env, setup.env_options)
        scorer, task = env.unwrapped.scorer, env.unwrapped.task
        records = [record for group in self.groups for record in group.records]
        for done, record in enumerate(records):
            progress(done, len(records), self.system)
            # A diverged score stands: where the estimate had no controller, none was saved.
            excess = record.metrics["excess_cost"]
            for k in np.flatnonzero(np.isfinite(excess)):
                excess[k] = scorer.score(task.controller.build(task, record.parameters[k])).excess
        self.scorer, self.limit = scorer, information_limit(env)

    def rows(self, baseline: str, target: float | None) -> list[Row]:
        """One row a group. The target defaults to the baseline's last mean excess cost."""
        named = [group for group in self.groups if baseline in (group.name, group.setup.label)]
        base = max(named, key=lambda group: group.setup.episodes, default=None)
        if target is None and base is not None and base.records:
            last = float(base.metric("excess_cost").mean(axis=0)[-1])
            target = last if 0 < last < math.inf else None
        return [
            self._counts(group) | (self._figures(group, base, target) if group.records else {})
            for group in self.groups
        ]

    def _counts(self, group: Group) -> Row:
        return {
            "system": self.system,
            "agent": group.name,
            "episodes": group.setup.episodes,
            "trials": len(group.records),
            "diverged": int(np.isinf(group.metric("excess_cost")[:, -1]).sum()),
            "failed": group.failed,
            "unfinished": group.unfinished,
            "damaged": group.damaged,
        }

    def _figures(self, group: Group, base: Group | None, target: float | None) -> Row:
        curves, marks = group.metric("excess_cost"), group.setup.checkpoints
        row: Row = {}
        for name in ("excess_cost", "predicted_excess", "own_policy_excess"):
            row[name], row[f"{name}_se"] = mean_and_error(group.metric(name)[:, -1])
        row["median"] = np.median(curves[:, -1])
        row |= _interval("iqm", bootstrap(interquartile_mean, curves[:, -1]))
        row["seconds"] = np.median([record.seconds for record in group.records])
        for name in ("violations", "unpromised"):  # in the trials that counted them
            if (counts := group.metric(name)[:, -1])[~np.isnan(counts)].size:
                row[name] = int(np.nansum(counts))
                row[f"{name}_share"] = np.nanmean(counts) / marks[-1]
        if self.limit is not None and self.limit.constant > 0 and not group.may_pass_limit:
            row["limit"] = self.limit.constant / marks[-1]
            row["limit_is_certified"] = self.limit.is_certified
            row["predicted_over_limit"] = row["predicted_excess"] / row["limit"]
        if target is not None:
            row["target"] = target
            row["episodes_to_target"] = episodes_to_reach(marks, curves.mean(axis=0), target)
        if base is not None and base is not group:
            row |= _paired(group, base, target)
        return row


def _paired(group: Group, base: Group, target: float | None) -> Row:
    """Ratios to the baseline over the trials that both finished, which met the same noise."""
    theirs = {(record.seed, record.number): record for record in base.records}
    pairs = [
        (record.metrics["excess_cost"], theirs[record.seed, record.number].metrics["excess_cost"])
        for record in group.records
        if (record.seed, record.number) in theirs
    ]
    row: Row = {"baseline": base.name, "pairs": len(pairs)}
    if not pairs:
        return row
    own, other = (np.array(side) for side in zip(*pairs, strict=True))
    marks, base_marks = group.setup.checkpoints, base.setup.checkpoints
    if marks[-1] in base_marks:
        final = own[:, -1], other[:, base_marks.index(marks[-1])]
        row |= _interval("cost_ratio", bootstrap(lambda a, b: a.mean() / b.mean(), *final))
    if target is not None:

        def episode_ratio(a: Array, b: Array) -> Any:
            needed = np.float64(episodes_to_reach(marks, a.mean(axis=0), target))
            # A baseline that never gets there needs at least all its episodes.
            return needed / min(
                episodes_to_reach(base_marks, b.mean(axis=0), target), base_marks[-1]
            )

        row |= _interval("episode_ratio", bootstrap(episode_ratio, own, other))
        is_there_at_once = [(side.mean(axis=0) <= target).all() for side in (own, other)]
        row["episode_ratio_is_bound"] = is_there_at_once == [True, False]
    return row


def _interval(name: str, values: tuple[Any, Any, Any]) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
