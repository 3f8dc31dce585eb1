"""Programs written against a release keep working: its names, signatures and flags stay.

To pin a new release, run `python tests/test_released.py > tests/fixtures/released-N.json`.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import pytest

from agents.experiments.cli import main

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("released-*.json"))
PACKAGES = ("gym_taskexp", "agents", "agents.design")
COMMANDS = ("train", "evaluate", "benchmark", "limit", "fit", "design")
# Outside the packages' `__all__`, but named by the docs or by an installed command.
DOCUMENTED = ("gym_taskexp.logs:read_with_usual_columns", "agents.cli.main:main")


def find(path):
    module, _, name = path.partition(":")
    value = importlib.import_module(module)
    for part in name.split("."):
        value = getattr(value, part)
    return value


def arguments(value):
    """[name, kind, default] of each argument; None for what is not called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else default_text(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def default_text(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    entries = re.findall(r"^  (--\S.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
    return sorted({flag for entry in entries for flag in re.findall(r"--[a-z-]+", entry)})


def fields(cls):
    """The fields of a dataclass or named tuple, which need not be attributes of the class."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
    return list(getattr(cls, "_fields", ()))


def public_paths():
    yield from DOCUMENTED
    for package in PACKAGES:
        for name in importlib.import_module(package).__all__:
            yield (path := f"{package}:{name}")
            for base in getattr(find(path), "__mro__", ()):
                if base.__module__.startswith(PACKAGES):
                    yield from (f"{path}.{member}" for member in vars(base) if member[0] != "_")


def accepts(now, before):
    """Whether every call that fitted the arguments `before` means the same `now`."""
    positional = [[a for a in side if "POSITIONAL" in a[1]] for side in (before, now)]
    in_order = all(old[:2] == new[:2] for old, new in zip(*positional, strict=False))
    current = {name: (kind, default) for name, kind, default in now}
    kept = all(
        name in current and current[name][0] == kind and default in (None, current[name][1])
        for name, kind, default in before
    )
    added = [a for a in now if a[0] not in {name for name, _, _ in before}]
    return in_order and kept and all(a[2] is not None or "VAR" in a[1] for a in added)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_take_the_arguments_that_they_took(release):
    for path, before in json.loads(release.read_text())["names"].items():
        owner, _, member = path.rpartition(".")
        if ":" in owner and member in fields(find(owner)):
            continue  # its class's signature pins it
        value = find(path)
        assert before is None or accepts(arguments(value), before), path


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_fields_are_still_there(release):
    for path, before in json.loads(release.read_text()).get("fields", {}).items():
        cls = find(path)
        assert set(before) <= {*fields(cls), *dir(cls)}, path


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_are_still_there(release):
    for command, before in json.loads(release.read_text())["flags"].items():
        assert set(before) <= set(flags(command)), command


def test_the_check_tells_a_break_from_an_extension():
    before = arguments(lambda a, b=1, *, c=2: 0)
    assert accepts(arguments(lambda a, b=1, d=0, *, c=2, e=3: 0), before)
    for broken in (
        lambda b, a=1, *, c=2: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, e: 0,
    ):
        assert not accepts(arguments(broken), before)


if __name__ == "__main__":
    names = [
        f"{json.dumps(p)}: {json.dumps(arguments(find(p)))}" for p in sorted({*public_paths()})
    ]
    print('{"flags":', json.dumps({command: flags(command) for command in COMMANDS}), end=",\n")
    classes = [path for path in public_paths() if inspect.isclass(find(path))]
    records = {path: fields(find(path)) for path in classes if fields(find(path))}
    print('"fields":', json.dumps(records), end=",\n")
    print('"names": {', ",\n".join(names), "}}", sep="\n")
