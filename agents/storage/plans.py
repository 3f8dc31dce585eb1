"""A setup's `plan.json`: its settings, and the trials that were asked for."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path

from agents.lookup.sources import Code
from agents.storage.event_files import EVENTS, event_time
from agents.storage.records import CONFIG, FORMAT_VERSION, TRIALS
from agents.storage.settings import (
    Setup,
    legacy_folder,
    read_setup,
    read_setup_verbatim,
    trial_name,
)
from gym_taskexp.stored_fields import read_json, with_checksums

PLAN = "plan.json"
# No sweep may ask for more, and a larger count would stall whatever lists the trials.
_MOST_TRIALS = 1_000_000


@dataclass
class Plan:
    """What a folder of trials is for.

    Attributes:
        folder: Where the trials are.
        setup: Their settings.
        trials: How many were asked for, by seed.
        legacy_setup: The setup as release 0.1 saved it, if that release began the folder. It knew
            nothing of helper modules, so its trials name less code than `setup` may.
    """

    folder: Path
    setup: Setup
    trials: dict[str, int]
    legacy_setup: Setup | None = None

    @classmethod
    def read(cls, folder: Path) -> Plan:
        """Raises `DamagedFileError` or `NewerFormatError`."""
        saved = read_json(folder / PLAN)
        saved.require_version(FORMAT_VERSION)
        setup = read_setup(saved)
        counts = saved.table("trials")
        if not all(seed.isdecimal() for seed in counts):
            raise saved.unexpected("trials", "a count for each seed")
        trials = {seed: counts.whole_number(seed, 0, _MOST_TRIALS) for seed in counts}
        if "released" not in saved:  # the file itself is of release 0.1
            legacy_setup = read_setup_verbatim(saved)
        elif saved.value("released") is None:
            legacy_setup = None
        else:
            legacy_setup = read_setup_verbatim(saved.table("released"))
        saved.verify_own_checksums()
        return cls(folder, setup, trials, legacy_setup)

    def to_bytes(self) -> bytes:
        content = {
            "format_version": FORMAT_VERSION,
            **dataclasses.asdict(self.setup),
            "trials": self.trials,
            "released": dataclasses.asdict(self.legacy_setup) if self.legacy_setup else None,
        }
        return json.dumps(with_checksums(content), indent=2).encode()

    def trial_names(self) -> set[str]:
        return {
            trial_name(seed, number)
            for seed, count in self.trials.items()
            for number in range(count)
        }

    def is_in_place(self) -> bool:
        """False if the user has renamed the folder, to set it aside."""
        expected = legacy_folder(self.legacy_setup) if self.legacy_setup else self.setup.folder
        return self.folder.parts[-2:] == expected.parts

    def covers(self, setup: Setup) -> bool:
        """Whether a trial of `setup` belongs in this folder."""
        if setup.folder == self.setup.folder:
            return True
        if self.legacy_setup is None:
            return False
        for role, digest in self.setup.code.items():
            if setup.code.get(role) not in (digest, self.legacy_setup.code.get(role)):
                return False
        return dataclasses.replace(setup, code=self.setup.code).folder == self.setup.folder

    def describe_mismatch(self, setup: Setup) -> str:
        """Why a trial of `setup` does not belong in this folder."""
        names = ", ".join(self.setup.differences(setup)) or "released"
        return f"the settings are not those of the folder ({names})"

    def lacks_helpers(self, role: str) -> bool:
        """Whether the digest of this role's code is still that of release 0.1."""
        if self.legacy_setup is None:
            return False
        return self.setup.code.get(role) == self.legacy_setup.code.get(role)

    def was_run_with(self, role: str, code: Code) -> bool:
        recorded = self.setup.code.get(role)
        if recorded == code.digest:
            return True
        return self.lacks_helpers(role) and code.matches_legacy(recorded, self._first_result_time())

    def _first_result_time(self) -> float:
        times = [event_time(file) for file in self.folder.glob(f"{TRIALS}/{EVENTS}")]
        times += [file.stat().st_mtime for file in self.folder.glob(f"{TRIALS}/{CONFIG}")]
        return min(times, default=0.0)
