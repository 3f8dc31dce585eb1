"""Which exogenous signals a model reads, since a log needs a column for those alone."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gym_taskexp.compile import PointFunction, Probe
from gym_taskexp.compile.fingerprint import Fingerprint
from gym_taskexp.compile.snapshot import is_copy, names_in


def signals_read(function: PointFunction, probes: Iterable[Probe]) -> set[str]:
    """Those that its code names, even on a rare branch, and those that it takes at the probes."""
    names = function.signals
    if not names:
        return set()
    python = function.function.function
    read = set()
    if is_copy(python):
        for reached in Fingerprint(python).functions:
            read |= set(names_in(reached.__code__)) & set(names)
    for probe in probes:
        for point, theta, step in zip(probe.points.T, probe.parameters.T, probe.steps, strict=True):
            arguments, keywords = function.arguments_at(point, step, theta)
            watched = {key: _WatchedSignals(record, read) for key, record in keywords.items()}
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                python(*arguments, **watched)
    return read


class _WatchedSignals:
    """Stands in for `d`, and adds to `read` each signal that is taken from it."""

    def __init__(self, record: Any, read: set[str]) -> None:
        self._record = record
        self._read = read

    def __getattr__(self, name: str) -> Any:
        fields = self._record._fields
        self._read.update([name] if name in fields else fields)
        return getattr(self._record, name)

    def __getitem__(self, index: Any) -> Any:
        self._read.update(np.ravel(self._record._fields[index]).tolist())
        return self._record[index]

    def __iter__(self) -> Iterator[float]:
        self._read.update(self._record._fields)
        return iter(self._record)

    def __len__(self) -> int:
        return len(self._record)
