import ast
import graphlib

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


def folder(name):
    return ".".join(name.split(".")[:2])


def test_no_imports_form_a_cycle_among_modules_or_among_folders():
    modules, folders = {name: imported(tree) for name, tree in TREES.items()}, {}
    for name, needs in modules.items():
        own = folder(name)
        folders.setdefault(own, set()).update(set(map(folder, needs)) - {own})
    for graph in (modules, folders):
        assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_only_the_command_line_prints():
    printing = {
        name.split(".")[1]
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node.id in ("print", "tqdm")
    }
    assert printing == {"cli"}
