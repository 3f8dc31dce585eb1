"""Finds the helper modules that a user's module may import, by reading it and not running it.

It errs towards too many: a needless helper in a digest costs a rerun, while a missing one would let
an edit pass unnoticed.
"""

from __future__ import annotations

import ast
import importlib.util
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from agents.lookup.sources import Source, source_of

_IMPORT_FUNCTIONS = ("import_module", "__import__")


def with_helpers(
    entry: str, find: Callable[[str], Source | None], folder: Path
) -> dict[str, Source]:
    """`entry` and all that it may import, inside functions too, of the modules that `find` has.

    An import by a computed name may mean any module in `folder`.
    """
    sources: dict[str, Source] = {}
    pending = [entry]
    visited = set()
    while pending:
        name = pending.pop()
        if not name or name in visited:
            continue
        visited.add(name)
        pending.append(_parent(name))
        source = find(name)
        if source is not None:
            sources[name] = source
            pending += _imported_names(name, source, folder)
    return sources


def _imported_names(name: str, source: Source, folder: Path) -> Iterator[str]:
    """Names that may be modules. `from a import b` gives "a.b", whatever `b` is."""
    package = name if source.package_folder else _parent(name)
    for node in _syntax_nodes(source):
        match node:
            case ast.Import(aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom():
                yield from _from_import_names(node, package)
            case ast.Call() if _is_import_call(node):
                yield from _call_import_names(node, package, source.path.parent, folder)
            case ast.Assign([ast.Name("__all__")], ast.List(items) | ast.Tuple(items)):
                constants = [item.value for item in items if isinstance(item, ast.Constant)]
                yield from (f"{name}.{constant!s}" for constant in constants)
            case ast.Constant(str(text)) if text.endswith(".py"):  # for runpy or exec
                yield text.removesuffix(".py").lstrip("./").replace("/", ".")
            case ast.keyword("entry_point", ast.Constant(str(text))):  # for gymnasium.register
                yield source_of(text)


def _syntax_nodes(source: Source) -> Iterator[ast.AST]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.content)
    except (SyntaxError, ValueError):  # it will say so if it is ever imported
        return
    yield from ast.walk(tree)


def _from_import_names(node: ast.ImportFrom, package: str) -> list[str]:
    package_depth = len(package.split(".")) if package else 0
    if node.level > package_depth:  # Python refuses it too
        return []
    module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
    return [f"{module}.{alias.name}" for alias in node.names]


def _is_import_call(call: ast.Call) -> bool:
    match call.func:
        case ast.Name(name) | ast.Attribute(_, name):
            return name in _IMPORT_FUNCTIONS
    return False


def _call_import_names(
    call: ast.Call, package: str, package_folder: Path, folder: Path
) -> list[str]:
    match call.args:
        case [ast.Constant(str(target)), *_] if not target.startswith("."):
            return [target]
    # A computed name may be any module nearby.
    names = _modules_in(folder)
    if package:
        names += [f"{package}.{name}" for name in _modules_in(package_folder)]
    return names


def _modules_in(folder: Path) -> list[str]:
    """Those in the folder and in its subfolders, one level down."""
    paths = [*folder.glob("*.py"), *folder.glob("*/*.py")]
    names = [".".join(path.relative_to(folder).with_suffix("").parts) for path in paths]
    return [name.removesuffix(".__init__") for name in names]


def _parent(name: str) -> str:
    return name.rpartition(".")[0]
