"""How warnings name places, values and counts."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

ROBUST_OPTION = "--robust (robust=True)"
_LISTED_RANGES = 12
_LISTED_VALUES = 3
_LISTED_NAMES = 6


class Place(NamedTuple):
    """A row of a log. `unit` is "line" for a file, and else "step"."""

    source: str
    unit: str
    number: int


class Outlier(NamedTuple):
    place: Place
    signal: str
    value: float


def plural(noun: str, count: float) -> str:
    return noun if count == 1 else f"{noun}s"


def describe_names(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    text = ", ".join(names[:_LISTED_NAMES])
    if len(names) > _LISTED_NAMES:
        text += f" and {len(names) - _LISTED_NAMES} more"
    return text


def describe_places(places: Iterable[Place]) -> str:
    """The first few, as in "a.csv, lines 5, 9-11; b.csv, line 3"."""
    ranges = _consecutive(sorted(set(places)))
    by_source = itertools.groupby(ranges[:_LISTED_RANGES], lambda r: (r[0].source, r[0].unit))
    parts = []
    for (source, unit), group in by_source:
        in_source = list(group)
        count = sum(map(len, in_source))
        numbers = ", ".join(map(_describe_range, in_source))
        parts.append(f"{source}, {plural(unit, count)} {numbers}")
    text = "; ".join(parts)
    if unlisted := sum(map(len, ranges[_LISTED_RANGES:])):
        text += f" and {unlisted:,} more"
    return text


def describe_outliers(outliers: Sequence[Outlier]) -> str:
    ordered = sorted(outliers)
    count = len(ordered)
    signals = ", ".join(dict.fromkeys(outlier.signal for outlier in ordered))
    values = ", ".join(f"{outlier.value:.6g}" for outlier in ordered[:_LISTED_VALUES])
    if count > _LISTED_VALUES:
        values += ", …"
    places = describe_places(outlier.place for outlier in ordered)
    return f"{count:,} {plural('outlier', count)} in {signals} ({values}) at {places}"


def _consecutive(places: Sequence[Place]) -> list[list[Place]]:
    """Sorted places, grouped into ranges of rows that follow one another."""
    ranges: list[list[Place]] = []
    for place in places:
        previous = place._replace(number=place.number - 1)
        if ranges and ranges[-1][-1] == previous:
            ranges[-1].append(place)
        else:
            ranges.append([place])
    return ranges


def _describe_range(places: Sequence[Place]) -> str:
    if len(places) == 1:
        return str(places[0].number)
    return f"{places[0].number}-{places[-1].number}"
