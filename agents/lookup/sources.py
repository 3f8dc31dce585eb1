"""A user's modules as text: where they are, which they import, and one digest of them all."""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib.util
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

OUR_PACKAGES = ("agents", "gym_taskexp")
_IMPORTERS = ("import_module", "__import__")


class Source(NamedTuple):
    """A module's file. For a package with no `__init__.py`, its folder and no content."""

    path: Path
    content: bytes

    @property
    def package_folder(self) -> Path | None:
        if self.path.name == "__init__.py":
            return self.path.parent
        return None if self.path.suffix == ".py" else self.path


@dataclass(frozen=True)
class Code:
    """The module `entry` and its helpers, by name, as they stood at one moment.

    `folders` are searched for helpers. An installed module has none, and Python imports it.
    """

    entry: str
    sources: dict[str, Source]
    folders: tuple[Path, ...] = ()

    @functools.cached_property
    def digest(self) -> str:
        """Of the contents and not the paths, so that a project can move."""
        helpers = sorted((n, digest(s.content)) for n, s in self.sources.items() if n != self.entry)
        return digest(
            self.sources[self.entry].content + (repr(helpers).encode() if helpers else b"")
        )

    def matches_legacy(self, recorded: str | None, run_time: float) -> bool:
        """Whether this is the code of runs made at `run_time` by release 0.1.

        That release recorded a digest of a named file alone. The rest goes by its time of change.
        """
        if recorded not in (None, digest(self.sources[self.entry].content)):
            return False
        unrecorded = [s.path for n, s in self.sources.items() if not recorded or n != self.entry]
        return all(path.stat().st_mtime < run_time for path in unrecorded if path.is_file())


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]


def source_of(reference: str) -> str:
    """The file or module in `source:name`; empty for a built-in name."""
    return reference.rpartition(":")[0]


def source_file(reference: str) -> Path | None:
    source = source_of(reference)
    return Path(source) if source.endswith(".py") else None


def read_source(name: str, folders: Iterable[Path]) -> Source | None:
    """The module `name` (with no dots) in the first folder that has it, as Python would choose."""
    places = [folder / name for folder in folders]
    for place in places:
        for path in (place / "__init__.py", place.with_name(f"{name}.py")):
            if path.is_file():
                return Source(path, path.read_bytes())
    return next((Source(place, b"") for place in places if place.is_dir()), None)


@functools.cache
def holds_libraries(entry: str) -> bool:
    """Whether this entry of `sys.path` is for installed packages, and not for a user's files."""
    folder = Path(entry).resolve()
    return bool(
        {"site-packages", "dist-packages"} & set(folder.parts)
        or folder.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
        or any(folder.glob("*.dist-info"))
    )


@functools.cache
def is_library(top: str) -> bool:
    """A library goes before a user's file of its name, so that `tclab.py` can import tclab."""
    if top in (*OUR_PACKAGES, "__main__") or top in sys.stdlib_module_names:
        return True
    return PathFinder.find_spec(top, [e for e in sys.path if holds_libraries(e)]) is not None


def with_helpers(
    entry: str, find: Callable[[str], Source | None], folder: Path
) -> dict[str, Source]:
    """`entry` and all that it may import, inside functions too, of the modules that `find` has."""
    found: dict[str, Source] = {}
    waiting, seen = [entry], {""}
    while waiting:
        name = waiting.pop()
        if name not in seen:
            seen.add(name)
            waiting.append(name.rpartition(".")[0])
            if source := find(name):
                found[name] = source
                waiting += _imports(name, source, folder)
    return found


def _imports(name: str, source: Source, folder: Path) -> Iterator[str]:
    package = name if source.package_folder else name.rpartition(".")[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.content)
    except (SyntaxError, ValueError):  # it will say so if it is ever imported
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level) if level <= package.count(".") + bool(
                package
            ):
                base = importlib.util.resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(ast.Name(called) | ast.Attribute(_, called), args) if (
                called in _IMPORTERS
            ):
                match args:
                    case [ast.Constant(str(target)), *_] if not target.startswith("."):
                        yield target
                    case _:  # a computed name may be any module nearby
                        yield from _modules_in(folder, "")
                        yield from _modules_in(source.path.parent, f"{package}.") if package else ()
            case ast.Assign([ast.Name("__all__")], ast.List(items) | ast.Tuple(items)):
                yield from (f"{name}.{i.value!s}" for i in items if isinstance(i, ast.Constant))
            case ast.Constant(str(text)) if text.endswith(".py"):  # for runpy or exec
                yield text.removesuffix(".py").lstrip("./").replace("/", ".")
            case ast.keyword("entry_point", ast.Constant(str(text))):  # for gymnasium.register
                yield source_of(text)


def _modules_in(folder: Path, prefix: str) -> Iterator[str]:
    for path in (*folder.glob("*.py"), *folder.glob("*/*.py")):
        yield prefix + ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(
            ".__init__"
        )
