"""A sweep's settings in a TOML file."""

from __future__ import annotations

import codecs
import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from agents.sweeps.options import choices
from agents.sweeps.sweep import Sweep
from gym_taskexp.checks import InputError, unknown

_MAX_FILE_BYTES = 10_000_000


def read_sweep(path: str) -> dict[str, Any]:
    """The settings in a TOML file, whichever editor saved it."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is over {_MAX_FILE_BYTES:,} bytes: give a sweep's TOML file")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        settings = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line} is not UTF-8: save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        hint = " (put a Windows path in single quotes)" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}: correct it{hint}") from None
    if not settings:
        raise InputError(f'{path} has no settings: add some, such as agent = "task_driven"')
    known = [f.name for f in dataclasses.fields(Sweep) if f.name != "shared_options"]
    for key in settings.keys() - known:
        raise unknown(f"key in {path}:", key, known)
    tables = settings.get("agent_options", {})
    if isinstance(tables, dict):
        listed = choices("agent", settings.get("agent", list(tables) or Sweep.agent))
        settings["agent"] = listed
        for name in (name for name in tables if name not in listed):
            raise unknown(f"agent in [agent_options] of {path}:", name, map(str, listed))
    return settings
