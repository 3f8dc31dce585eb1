"""Lets `gym.make` find our env ids after `import agents`, without making that import slow.

Importing `gym_taskexp` registers the ids, and takes seconds. Nobody can ask for an id before
Gymnasium is loaded, so that import waits until then.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def register_envs_with_gymnasium() -> None:
    """Import `gym_taskexp` now if Gymnasium is loaded, and otherwise as soon as it is."""
    if "gymnasium" in sys.modules:
        importlib.import_module("gym_taskexp")
    else:
        sys.meta_path.insert(0, _GymnasiumHook())


class _GymnasiumHook:
    """An import hook that loads Gymnasium as usual, then `gym_taskexp`, and then removes itself."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "gymnasium":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                self._loader: Any = spec.loader
                spec.loader = self  # type: ignore[assignment]
                return spec
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__spec__.loader = self._loader
        module.__loader__ = self._loader
        self._loader.exec_module(module)
        sys.meta_path.remove(self)
        importlib.import_module("gym_taskexp")
