import ast
import graphlib
from collections import Counter

import pytest
from conftest import ROOT

PACKAGES = ("agents", "gym_taskexp")
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imported(tree):
    """The modules of ours that a file imports anywhere, for types or inside functions too."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = {f"{node.module}.{alias.name}" for alias in node.names}
            names |= {n if {n, f"{n}.__init__"} & TREES.keys() else node.module for n in inner}
    return {n if n in TREES else f"{n}.__init__" for n in names if n.split(".")[0] in PACKAGES}


@pytest.mark.parametrize("depth", [2, 3, 4, None], ids=["folders", "3", "4", "modules"])
def test_no_imports_form_a_cycle(depth):
    def place(name):
        return ".".join(name.split(".")[:depth])

    graph = {place(name): set() for name in TREES}
    for name, tree in TREES.items():
        graph[place(name)] |= set(map(place, imported(tree))) - {place(name)}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_a_class_name_means_one_thing():
    classes = [n.name for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    repeated = [name for name, count in Counter(classes).items() if count > 1]
    assert [name for name in repeated if not name.startswith("_")] == []


def test_the_kind_of_model_is_asked_for_only_where_a_method_is_chosen():
    askers = [
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "is_regression"
    ]
    assert sorted(askers) == [
        "agents.design.learned_oracle",
        "agents.design.limit",
        "agents.diagnostics.checklist",
        "agents.estimation.__init__",
        "agents.offline.reader_options",
        "agents.planning.objectives.choice",
        "agents.reports.information_figure",
        "agents.storage.model_identity",
        "agents.sweeps.metrics",
        "gym_taskexp.control.linear.linearisation",
        "gym_taskexp.control.lqr.hessian",
        "gym_taskexp.control.sensitivity.__init__",
        "gym_taskexp.information",
    ]


def test_only_the_command_line_and_the_display_of_progress_print():
    printing = {
        "cli" if name.startswith("agents.cli.") else name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node.id in ("print", "tqdm")
    }
    assert printing == {"cli", "agents.running.progress_display"}
