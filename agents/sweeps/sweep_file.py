"""Reads a sweep's settings from a TOML file."""

from __future__ import annotations

import codecs
import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from agents.sweeps.options import choices
from agents.sweeps.sweep import Sweep
from gym_taskexp.checks import InputError, unknown

MAX_FILE_BYTES = 10_000_000
_KEYS = [field.name for field in dataclasses.fields(Sweep) if field.name != "shared_options"]
_DOS_END_OF_FILE = "\x1a"


def read_sweep(path: str) -> dict[str, Any]:
    """The keywords of a `Sweep`. With no `agent`, the agents are those that have options."""
    settings = _parse(path, _read_text(path))
    if not settings:
        raise InputError(f'{path} has no settings: add some, such as agent = "task_driven"')
    for key in settings:
        if key not in _KEYS:
            raise unknown(f"key in {path}:", key, _KEYS)
    agent_options = settings.get("agent_options", {})
    if isinstance(agent_options, dict):  # `Sweep` refuses anything else
        agents = choices("agent", settings.get("agent", list(agent_options) or Sweep.agent))
        for name in agent_options:
            if name not in agents:
                raise unknown(f"agent in [agent_options] of {path}:", name, map(str, agents))
        settings["agent"] = agents
    return settings


def _read_text(path: str) -> str:
    """The file's text, whichever editor saved it."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES:,} bytes: give a sweep's TOML file")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line} is not UTF-8: save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)


def _parse(path: str, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " (put a Windows path in single quotes)" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}: correct it{hint}") from None
