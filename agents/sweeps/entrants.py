"""The agents of a sweep: which options each gets, and what its runs are called."""

from __future__ import annotations

from typing import NamedTuple

from agents.lookup.sources import source_file
from agents.registry import agent_class, option_names
from agents.storage.settings import plain, shown
from agents.sweeps.options import Options, crossed


class Entrant(NamedTuple):
    """An agent as a sweep lists it.

    name: what the user calls it, which is `agent` unless they gave it a name of their own.
    agent: a built-in agent's name, `module:Class` or `file.py:Class`.
    options: its table of options, not yet crossed.
    """

    name: str
    agent: str
    options: Options

    def option_names(self) -> list[str]:
        """The options that its class takes. This imports the class."""
        cls, _ = agent_class(self.agent)
        return option_names(cls)

    def accepted(self, options: Options) -> Options:
        """Those of `options` that its class takes."""
        if not options:
            return {}
        names = self.option_names()
        return {name: value for name, value in options.items() if name in names}

    def with_shared(self, shared_options: Options) -> Entrant:
        return self._replace(options=self.options | self.accepted(shared_options))

    def labelled_settings(self, preset: str = "") -> list[tuple[str, Options]]:
        """Each setting of its options, with a label such as "task_driven paper warmup=5"."""
        name = self.name.rpartition(":")[2] if source_file(self.name) else self.name
        settings = crossed(self.options)
        is_renamed = self.name != self.agent
        name_says_all = is_renamed and len({repr(plain(setting)) for setting in settings}) == 1
        labelled = []
        for setting in settings:
            words = [name, preset] if preset else [name]
            if not name_says_all:
                words += [f"{key}={shown(value)}" for key, value in plain(setting).items()]
            labelled.append((" ".join(words), setting))
        return labelled
