"""Bounds are marked, and an agent and its baseline are treated alike."""

import math
from pathlib import Path

import numpy as np
import pytest
from conftest import rng

from agents.reports.comparison import Comparison
from agents.reports.excess_figure import excess_figure
from agents.reports.figures import agent_styles
from agents.reports.summary_table import summary_table
from agents.storage.groups import Group
from agents.storage.plans import Plan
from agents.storage.records import TrialRecord
from agents.storage.settings import Setup

LAW = 100 / np.array([[1.0, 10, 100]])  # the excess after 1, 10 and 100 episodes


def group(agent, curves, checkpoints=(1, 10, 100), first=0, options=None, **metrics):
    setup = Setup("drone", {}, agent, options or {}, agent, checkpoints[-1], list(checkpoints), {})
    records = [
        TrialRecord(0, n, 9.0, {"excess_cost": c, "predicted_excess": c} | metrics, None, None, 2.0)
        for n, c in enumerate(np.array(curves, float), start=first)
    ]
    return Group(setup, agent, records, plans=[Plan(Path("nowhere"), setup, {})])


def compare(agent, baseline, target):
    """The agent's row, and the printed table."""
    comparison = Comparison("drone", [agent, baseline])
    rows = comparison.rows(baseline.name, target)
    return rows[0], summary_table(comparison, rows)


def interval(row, name):
    return [row[name], row[f"{name}_low"], row[f"{name}_high"]]


def noisy(scale, seed, trials=8):
    return scale * LAW * rng(seed).chisquare(2, size=(trials, 3)) / 2


@pytest.mark.parametrize(
    ("scale", "target", "ratio", "bound", "last_cells"),
    [
        (0.5, 4, 0.5, "", ["12.5", "0.5"]),
        (0.01, 4, 1 / 25, "upper", ["<=1", "<=0.04"]),
        (0.25, 0.5, 0.5, "upper", ["50", "<=0.5"]),
        (10, 4, 4, "lower", [">100", ">4"]),
        (4, 200, 2, "lower", ["2", ">2"]),
        (2, 500, 1, "tie", ["<=1", "tie"]),
        (2, 0.1, 1, "tie", [">100", "tie"]),
    ],
)
def test_each_kind_of_bound_is_marked(scale, target, ratio, bound, last_cells):
    row, table = compare(group("uniform", scale * LAW), group("gaussian", LAW), target)
    assert row["episode_ratio"] == pytest.approx(ratio)
    assert (row["episode_ratio_bound"], row["episode_ratio_is_bound"]) == (bound, bool(bound))
    assert table.splitlines()[2].split()[-2:] == last_cells


@pytest.mark.parametrize("target", [None, 1e-3, 4, 1e6])
@pytest.mark.parametrize("last", [1.0, math.inf])
def test_identical_trials_give_exactly_one(target, last):
    curves = noisy(1, seed=0)
    curves[0, -1] = last
    row, _ = compare(group("twin", curves), group("gaussian", curves), target)
    assert interval(row, "cost_ratio") == [1, 1, 1]
    if target is not None or last < math.inf:
        assert interval(row, "episode_ratio") == [1, 1, 1]
        assert not row["episode_ratio_is_bound"]


@pytest.mark.parametrize("target", [0.3, 1, 4, 60, 1e6])
@pytest.mark.parametrize("checkpoints", [(1, 10, 100), (2, 5, 10)])
def test_swapping_the_two_gives_the_reciprocal(target, checkpoints):
    first = group("uniform", noisy(0.5, seed=1), checkpoints, first=2)
    second = group("gaussian", noisy(1, seed=2))
    row, swapped = compare(first, second, target)[0], compare(second, first, target)[0]
    for name in ("episode_ratio", "cost_ratio"):
        value, low, high = interval(swapped, name)
        assert interval(row, name) == pytest.approx([1 / value, 1 / high, 1 / low])
    opposite = {"upper": "lower", "lower": "upper", "tie": "tie", "": ""}
    assert row["episode_ratio_bound"] == opposite[swapped["episode_ratio_bound"]]
    assert row["episode_ratio_low_is_bound"] == swapped["episode_ratio_high_is_bound"]


def test_an_interval_that_the_checkpoints_cut_off_says_so():
    curves = np.repeat(LAW, 6, axis=0) * np.array([[0.1], [0.2], [0.3], [0.4], [0.5], [6.0]])
    row, table = compare(group("uniform", curves), group("gaussian", LAW.repeat(6, axis=0)), 2)
    assert (row["episode_ratio_high"], row["episode_ratio_high_is_bound"]) == (
        pytest.approx(2),
        True,
    )
    assert ", 2+]" in table


def test_a_diverged_agent_has_an_infinite_ratio_and_two_have_none():
    ours, theirs = noisy(1, seed=1), noisy(1, seed=2)
    ours[0, -1] = math.inf
    row, _ = compare(group("uniform", ours), group("gaussian", theirs), None)
    assert row["cost_ratio"] == row["cost_ratio_high"] == math.inf
    theirs[0, -1] = math.inf
    row, table = compare(group("uniform", ours), group("gaussian", theirs), None)
    assert np.isnan(interval(row, "cost_ratio")).all()
    assert "give a --target" in table


def test_a_mean_below_zero_turns_no_ratio_round_and_is_drawn_as_a_bound():
    groups = [group("uniform", [[3, 2, -0.2]]), group("gaussian", [[3, 2, -0.1]])]
    assert math.isnan(compare(*groups, 2.5)[0]["cost_ratio"])
    figure = excess_figure(Comparison("drone", groups), agent_styles(groups))
    assert "0 or less" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_few_and_unpaired_trials_are_named():
    baseline = group("gaussian", noisy(1, seed=2))
    _, table = compare(group("uniform", noisy(1, seed=1), first=5), baseline, None)
    assert "only the paired trials (3)" in table
    assert "fewer than 5 trials" in table
    row, table = compare(group("uniform", noisy(1, seed=1), first=8), baseline, None)
    assert "cost_ratio" not in row
    assert "no trial is paired" in table


@pytest.mark.parametrize(
    "evidence",
    [
        {"warmup_episodes": np.array([1, 10, 10])},
        {"options": {"warmup": 10}},
        {"estimation_error": np.array([3.0, 2.0, 0.5])},
    ],
)
@pytest.mark.parametrize(("target", "is_flagged"), [(20, True), (4, False)])
def test_a_target_met_during_warm_up_is_flagged(evidence, target, is_flagged):
    baseline = group("gaussian", LAW, estimation_error=np.array([3.0, 2.0, 1.0]))
    row, table = compare(group("task_driven", LAW * [1, 1, 0.1], **evidence), baseline, target)
    assert row["target_met_in_warmup"] == ("during warm-up" in table) == is_flagged
