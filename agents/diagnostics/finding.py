"""The interface of a check: it takes a fitted log, and returns what it found or None."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.wording import Outlier


class Adjustment(NamedTuple):
    """A change that every fit takes, robust or not, and the warning that tells the user of it."""

    log: FittedLog
    warning: str


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A fault. A check changes nothing itself: `diagnosis` decides what the fit takes.

    Attributes:
        warnings: One line for each thing that is wrong, with the place and the fix.
        outliers: Bad values. Several checks find them, so they are worded together at the end.
        corrected: The log without the fault. Later checks see this, so that one fault gives one
            warning. A robust fit takes it too, if there are `outliers` or a `repair`.
        repair: What a robust fit says in place of the warnings.
        adjustment: What every fit takes, and says in place of the warnings.
    """

    warnings: Sequence[str] = ()
    outliers: Sequence[Outlier] = ()
    corrected: FittedLog | None = None
    repair: str = ""
    adjustment: Adjustment | None = None


Check = Callable[[FittedLog], Finding | None]


def warn_of(lines: Sequence[str]) -> Finding | None:
    """The finding of a check that only reports."""
    return Finding(warnings=lines) if lines else None
