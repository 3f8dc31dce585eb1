"""What one call of the reader dropped and repaired."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class ReadReport:
    """`repairs` holds the total count and the first place of each kind of repair."""

    dropped_rows: int = 0
    split_runs: int = 0
    first_loss: str = ""
    repairs: dict[str, tuple[int, str]] = field(default_factory=dict)

    def add_loss(self, cause: str) -> None:
        """Record why rows were lost. Only the first cause is reported."""
        if not self.first_loss:
            self.first_loss = cause

    def add_repair(self, repair: str, place: object, count: int = 1) -> None:
        """Record a repair. A `{}` in its text stands for the total count."""
        total, first_place = self.repairs.get(repair, (0, str(place)))
        self.repairs[repair] = (total + count, first_place)

    def lines(self) -> list[str]:
        """One line for the losses, if there were any, and one for each kind of repair."""
        lines = []
        if self.dropped_rows or self.split_runs:
            lines.append(
                f"dropped {self.dropped_rows:,} row(s) and split {self.split_runs:,} run(s) of the "
                f"logs, first at {self.first_loss}"
            )
        for repair, (count, place) in self.repairs.items():
            text = repair.replace("{}", f"{count:,}")
            lines.append(f"{text} ({place})")
        # A file's name or an episode's label may hold a line break.
        return [" ".join(line.splitlines()) for line in lines]
