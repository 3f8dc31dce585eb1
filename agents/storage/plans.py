"""A setup's `plan.json`: its settings, and the trials that were asked for."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.lookup.sources import Code
from agents.storage.records import CONFIG, EVENTS, FORMAT_VERSION, TRIALS, event_time, read_json
from agents.storage.settings import Setup, released_folder, setup_in, trial_name

PLAN = "plan.json"


@dataclass
class Plan:
    """`released` is the setup as release 0.1 saved it, if that release began the folder.

    It knew nothing of helpers, so the trials that it left name less code than `setup` may.
    """

    folder: Path
    setup: Setup
    trials: dict[str, int]
    released: dict[str, Any] | None = None

    @classmethod
    def read(cls, folder: Path) -> Plan:
        saved = read_json(folder / PLAN)
        counts = {seed: int(count) for seed, count in saved.pop("trials").items()}
        return cls(folder, setup_in(saved), counts, saved.get("released", saved))

    def to_bytes(self) -> bytes:
        content = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self.setup)}
        return json.dumps(
            content | {"trials": self.trials, "released": self.released}, indent=2
        ).encode()

    def trial_names(self) -> set[str]:
        return {trial_name(seed, n) for seed, count in self.trials.items() for n in range(count)}

    def is_in_place(self) -> bool:
        """False if the user has renamed the folder, to set it aside."""
        named = released_folder(self.released) if self.released else self.setup.folder
        return self.folder.parts[-2:] == named.parts

    def covers(self, setup: Setup) -> bool:
        """Whether a trial of `setup` belongs in this folder."""
        if setup.folder == self.setup.folder:
            return True
        if self.released is None:
            return False
        is_known = all(
            setup.code.get(role) in (digest, self.released["code"].get(role))
            for role, digest in self.setup.code.items()
        )
        return (
            is_known
            and dataclasses.replace(setup, code=self.setup.code).folder == self.setup.folder
        )

    def lacks_helpers(self, role: str) -> bool:
        return self.released is not None and self.setup.code.get(role) == self.released["code"].get(
            role
        )

    def was_run_with(self, role: str, code: Code) -> bool:
        recorded = self.setup.code.get(role)
        return recorded == code.digest or (
            self.lacks_helpers(role) and code.grew_from(recorded, self._first_result_time())
        )

    def _first_result_time(self) -> float:
        times = [event_time(file) for file in self.folder.glob(f"{TRIALS}/{EVENTS}")]
        times += [file.stat().st_mtime for file in self.folder.glob(f"{TRIALS}/{CONFIG}")]
        return min(times, default=0.0)
