"""The agents of one system side by side, as rows of figures.

A row's keys are the columns of summary.csv. A figure that cannot be had is left out of its row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.design.limit import Limit
from agents.reports.ratios import (
    Bound,
    Censored,
    Curves,
    cost_ratio,
    episode_ratio,
    episode_ratio_interval,
    episodes_needed,
)
from agents.reports.statistics import bootstrap, interquartile_mean, mean_and_error
from agents.reports.tables import Row
from agents.storage.groups import Group
from gym_taskexp.scoring import Scorer

DEFAULT_BASELINE = "gaussian"


@dataclass(eq=False)
class Comparison:
    """The groups of trials on one system. `scorer` and `limit` are set once it is rebuilt."""

    system: str
    groups: list[Group]
    scorer: Scorer | None = None
    limit: Limit | None = None

    @property
    def groups_with_results(self) -> list[Group]:
        return [group for group in self.groups if group.records]

    def find(self, name: str) -> Group | None:
        """The group of this name. Of several, it is the longest that has results."""
        named = [group for group in self.groups if name in (group.name, group.setup.label)]
        return max(named, key=lambda g: (bool(g.records), g.setup.episodes), default=None)

    def rows(self, baseline_name: str, target: float | None) -> list[Row]:
        """One row a group. The target defaults to the baseline's last mean excess cost."""
        baseline = self.find(baseline_name)
        if target is None and baseline is not None and baseline.records:
            target = last_mean(_all_curves(baseline))
        return [self._row(group, baseline, target) for group in self.groups]

    def _row(self, group: Group, baseline: Group | None, target: float | None) -> Row:
        row: Row = {"system": self.system} | _counts(group)
        if not group.records:
            return row
        row |= _final_scores(group)
        row |= _safety_counts(group)
        if self.limit is not None and self.limit.constant > 0 and not group.may_pass_limit:
            row["limit"] = self.limit.constant / group.setup.episodes
            row["limit_is_certified"] = self.limit.is_certified
            row["predicted_over_limit"] = row["predicted_excess"] / row["limit"]
        if target is not None:
            row |= _time_to_target(group, target, self._warmup_episodes(group))
        if baseline is not None and baseline is not group:
            row |= _ratios(group, baseline, target)
        return row

    def _warmup_episodes(self, group: Group) -> float:
        """How many Gaussian episodes the agent began with, in every trial."""
        recorded = group.metric("warmup_episodes")[:, -1]
        if not np.isnan(recorded).all():
            return float(np.nanmin(recorded))
        if isinstance(group.setup.agent_options.get("warmup"), int):
            return float(group.setup.agent_options["warmup"])
        # Where nothing says, it shows: until it ends, the estimates are those of `gaussian`.
        gaussian = self.find("gaussian")
        return 0 if gaussian is None else _last_episode_alike(group, gaussian)


def paired_curves(group: Group, baseline: Group, metric: str) -> tuple[Curves, Curves]:
    """Each one's curves in the trials that both finished, where they met the same noise."""
    baseline_rows = {(record.seed, record.number): i for i, record in enumerate(baseline.records)}
    rows = {(record.seed, record.number): i for i, record in enumerate(group.records)}
    shared = [trial for trial in rows if trial in baseline_rows]
    curves = group.metric(metric)[[rows[trial] for trial in shared]]
    baseline_curves = baseline.metric(metric)[[baseline_rows[trial] for trial in shared]]
    return (
        Curves(group.setup.checkpoints, curves),
        Curves(baseline.setup.checkpoints, baseline_curves),
    )


def last_mean(curves: Curves) -> float | None:
    """The mean at the last checkpoint, if it can serve as a target."""
    mean = float(curves.values.mean(axis=0)[-1])
    return mean if 0 < mean < math.inf else None


def censored_columns(name: str, figure: Censored) -> Row:
    return {
        name: figure.value,
        f"{name}_is_bound": figure.bound is not Bound.NONE,
        f"{name}_bound": figure.bound.value,
    }


def _all_curves(group: Group) -> Curves:
    return Curves(group.setup.checkpoints, group.metric("excess_cost"))


def _counts(group: Group) -> Row:
    return {
        "agent": group.name,
        "episodes": group.setup.episodes,
        "trials": len(group.records),
        "diverged": int(np.isinf(group.metric("excess_cost")[:, -1]).sum()),
        "failed": group.failed,
        "unfinished": group.unfinished,
        "damaged": group.damaged,
    }


def _final_scores(group: Group) -> Row:
    row: Row = {}
    for name in ("excess_cost", "predicted_excess", "own_policy_excess"):
        row[name], row[f"{name}_se"] = mean_and_error(group.metric(name)[:, -1])
    excess = group.metric("excess_cost")[:, -1]
    row["median"] = np.median(excess)
    row["iqm"], row["iqm_low"], row["iqm_high"] = bootstrap(interquartile_mean, excess)
    row["seconds"] = np.median([record.seconds for record in group.records])
    return row


def _safety_counts(group: Group) -> Row:
    """Episodes that broke a limit or had no promise, in the trials that counted them."""
    row: Row = {}
    for name in ("violations", "unpromised"):
        counts = group.metric(name)[:, -1]
        if not np.isnan(counts).all():
            row[name] = int(np.nansum(counts))
            row[f"{name}_share"] = np.nanmean(counts) / group.setup.episodes
    shares = group.metric("controller_broken_share")[:, -1]
    if not np.isnan(shares).all():
        row["controller_broken_share"] = np.nanmean(shares)
    return row


def _time_to_target(group: Group, target: float, warmup_episodes: float) -> Row:
    needed = episodes_needed(_all_curves(group), target)
    is_met = needed.bound is not Bound.LOWER
    row = {"target": target} | censored_columns("episodes_to_target", needed)
    if not is_met:
        row["episodes_to_target"] = math.inf
    row["target_met_in_warmup"] = is_met and needed.value <= warmup_episodes
    return row


def _ratios(group: Group, baseline: Group, target: float | None) -> Row:
    curves, baseline_curves = paired_curves(group, baseline, "excess_cost")
    pairs = len(curves.values)
    row: Row = {"baseline": baseline.name, "pairs": pairs}
    if pairs == 0:
        return row
    # Costs are compared after the same number of episodes: all that the shorter trials have.
    episode = min(group.setup.episodes, baseline.setup.episodes)
    if episode in curves.checkpoints and episode in baseline_curves.checkpoints:
        costs = [c.values[:, c.checkpoints.index(episode)] for c in (curves, baseline_curves)]
        row["cost_ratio"], row["cost_ratio_low"], row["cost_ratio_high"] = cost_ratio(*costs)
        row["cost_ratio_episode"] = episode
    if target is not None:
        row |= censored_columns("episode_ratio", episode_ratio(curves, baseline_curves, target))
        row["episode_ratio_low"] = math.nan
        row["episode_ratio_high"] = math.nan
        if pairs > 1:
            interval = episode_ratio_interval(curves, baseline_curves, target)
            row |= {f"episode_ratio_{key}": value for key, value in interval._asdict().items()}
    return row


def _last_episode_alike(group: Group, other: Group) -> int:
    """The last checkpoint before two groups' estimates part; 0 if they never do, or start apart."""
    errors, other_errors = paired_curves(group, other, "estimation_error")
    if errors.checkpoints != other_errors.checkpoints:
        return 0
    differs = (errors.values != other_errors.values).any(axis=0)
    first_difference = int(np.argmax(differs))
    return errors.checkpoints[first_difference - 1] if first_difference > 0 else 0
