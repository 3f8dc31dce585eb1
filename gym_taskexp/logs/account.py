"""What one call dropped and repaired."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Account:
    dropped_rows: int = 0
    split_runs: int = 0
    first_cause: str = ""
    repairs: dict[str, tuple[int, str]] = field(default_factory=dict)

    def blame(self, cause: str) -> None:
        self.first_cause = self.first_cause or cause

    def note(self, repair: str, place: object, count: int = 1) -> None:
        """Say `repair` once, with its first place. Its `{}` stands for the total count."""
        total, first = self.repairs.get(repair, (0, str(place)))
        self.repairs[repair] = total + count, first

    def lines(self) -> list[str]:
        lost = (
            f"dropped {self.dropped_rows:,} row(s) and split {self.split_runs:,} run(s) of the "
            f"logs, first at {self.first_cause}"
        )
        repairs = [
            f"{repair.replace('{}', f'{count:,}')} ({place})"
            for repair, (count, place) in self.repairs.items()
        ]
        said = [lost, *repairs] if self.dropped_rows or self.split_runs else repairs
        return [" ".join(line.splitlines()) for line in said]
