"""Tells a library's modules from the user's own, wherever the libraries are installed."""

from __future__ import annotations

import functools
import importlib.metadata
import sys
import sysconfig
from pathlib import Path

# These may be built in place, with no record of an installation.
_ALWAYS = frozenset({"numpy", "scipy", "numba", "torch"})
_INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})


def is_library_module(name: str) -> bool:
    """Whether the imported module `name` is Python's own, or belongs to an installed package."""
    return is_library(name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None))


def is_library(package: str, file: str | None) -> bool:
    """The same for a module of this top-level `package`, which was read from `file`, if any."""
    if package in _ALWAYS:
        return True
    return is_library_file(file) if file else package in sys.stdlib_module_names


@functools.cache
def is_library_file(file: str) -> bool:
    path = Path(file)
    if _INSTALL_FOLDERS & set(path.parts) or path.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    # `pip install --target` may put a package in any folder, but it leaves a list of its files.
    roots = [Path(entry) for entry in sys.path if entry and path.is_relative_to(entry)]
    return any(path.relative_to(root).as_posix() in _installed_files(root) for root in roots)


@functools.cache
def _installed_files(folder: Path) -> frozenset[str]:
    packages = importlib.metadata.distributions(path=[str(folder)])
    records = [package.read_text("RECORD") or "" for package in packages]
    return frozenset(line.partition(",")[0] for text in records for line in text.splitlines())
