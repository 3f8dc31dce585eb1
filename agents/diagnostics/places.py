"""Where a fault is, and how that is said."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

ROBUST = "--robust (robust=True)"
_NAMED_PLACES, _SHOWN_VALUES = 12, 3


class Place(NamedTuple):
    source: str
    unit: str
    number: int


class Outlier(NamedTuple):
    place: Place
    signal: str
    value: float


def describe_places(places: Iterable[Place]) -> str:
    """The first few, as in "a.csv, lines 5, 9-11; b.csv, line 3"."""
    ordered, spans = sorted(set(places)), list[list[Place]]()
    for place in ordered:
        if spans and spans[-1][-1] == place._replace(number=place.number - 1):
            spans[-1].append(place)
        else:
            spans.append([place])
    named = []
    for (source, unit), group in itertools.groupby(spans[:_NAMED_PLACES], lambda s: s[0][:2]):
        own = list(group)
        ends = (f"{s[0].number}" + f"-{s[-1].number}" * (len(s) > 1) for s in own)
        named.append(f"{source}, {unit}{'s' * (sum(map(len, own)) > 1)} {', '.join(ends)}")
    left = sum(map(len, spans[_NAMED_PLACES:]))
    return "; ".join(named) + f" and {left:,} more" * bool(left)


def describe_outliers(outliers: Sequence[Outlier]) -> str:
    ordered, count = sorted(outliers), len(outliers)
    names = ", ".join(dict.fromkeys(outlier.signal for outlier in ordered))
    shown = ", ".join(f"{outlier.value:.6g}" for outlier in ordered[:_SHOWN_VALUES])
    shown += ", …" * (count > _SHOWN_VALUES)
    where = describe_places(outlier.place for outlier in ordered)
    return f"{count:,} outlier{'s' * (count > 1)} in {names} ({shown}) at {where}"
