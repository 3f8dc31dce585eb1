"""Tells whether a module that has not been imported yet is a library's or the user's.

Only the user's code is digested, pinned and loaded apart for each project. A library may be
anywhere on `sys.path`, even in one folder with the user's files, so each module is judged alone.
"""

from __future__ import annotations

import functools
import sys
from importlib.machinery import PathFinder
from pathlib import Path

from gym_taskexp.compile import libraries

OUR_PACKAGES = ("agents", "gym_taskexp")
# A user's objects must be of our classes and Gymnasium's, and not of a second copy of them.
_NEVER_RELOADED = (*OUR_PACKAGES, "gymnasium", "__main__")


def is_library(package: str) -> bool:
    """For a top-level name. A library goes first, so that a user's `tclab.py` can import tclab."""
    if package in _NEVER_RELOADED or libraries.is_library(package, file=None):
        return True
    return any(_is_installed_in(package, entry) for entry in sys.path)


@functools.cache
def holds_only_libraries(entry: str) -> bool:
    """Whether this entry of `sys.path` is the standard library, or a site-packages folder."""
    return _is_library_path(Path(entry))


@functools.cache
def holds_libraries(entry: str) -> bool:
    """Whether any package is installed in this entry of `sys.path`."""
    return holds_only_libraries(entry) or any(Path(entry).glob("*.dist-info"))


@functools.cache
def _is_installed_in(package: str, entry: str) -> bool:
    spec = PathFinder.find_spec(package, [entry])
    if spec is None:
        return False
    # Not every installer leaves a list of the files in its metadata folder.
    has_metadata = any(Path(entry).glob(f"{package}-*-info"))
    if has_metadata or holds_only_libraries(entry):
        return True
    if spec.origin is not None:
        return _is_library_path(Path(spec.origin))
    # A namespace package has no file of its own, so the modules in it decide.
    modules = Path(entry, package).rglob("*.py")
    return holds_libraries(entry) and any(map(_is_library_path, modules))


def _is_library_path(path: Path) -> bool:
    """Either the path or, if it is a link, its target may be in a library's folder."""
    return any(libraries.is_library_file(str(form)) for form in (path.absolute(), path.resolve()))
