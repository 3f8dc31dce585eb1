"""Runs trials on Ray: on a cluster at a given address, or on a local one kept to loopback."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import socket
import sys
import tempfile
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from agents.lookup.references import Codes
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.backends import WORKER_DIED
from agents.sweeps.trial import run_trial
from gym_taskexp.checks import InputError

_RETRIES = 2
_IN_FLIGHT = 4096
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0"}
# Despite its name, this keeps Ray on loopback on every platform. It is read on import.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        raise InputError(
            "--backend ray needs the extra gym-taskexp[ray]: "
            'run `pip install ".[ray]"` in the checkout, or `pip install ray`'
        )


def on_ray(trials: list[Trial], codes: Codes, jobs: int, address: str | None) -> Generator[Result]:
    with local_cluster(jobs) if address is None else _joined(address) as ray:
        # Ray reruns a task whose worker died. A trial that raises returns its traceback instead.
        remote = ray.remote(num_cpus=1, max_retries=_RETRIES)(run_trial)
        shared, waiting = ray.put(codes), trials[::-1]
        running: dict[Any, Trial] = {}
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                trial = waiting.pop()
                running[remote.remote(trial, shared)] = trial
            (ready,), _ = ray.wait(list(running))
            trial = running.pop(ready)
            try:
                yield ray.get(ready)
            except ray.exceptions.WorkerCrashedError:
                yield Result(trial, {}, WORKER_DIED)
            except ray.exceptions.RayError as error:
                yield Result(trial, {}, str(error))


@contextlib.contextmanager
def local_cluster(jobs: int) -> Iterator[Any]:
    """Ray, started so that it binds and contacts nothing but loopback."""
    with tempfile.TemporaryDirectory() as home:
        # Without this file, Ray asks cloud metadata servers where it runs, even with reports off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # Workers must still find the packages and the compile cache under the real home.
        settings = {
            "HOME": home,
            "USERPROFILE": home,
            "PYTHONPATH": os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        }
        with _environment(settings | _NO_REPORTS | _LOOPBACK):
            import ray

            if ray._private.ray_constants.ENABLE_RAY_CLUSTER:
                raise InputError(
                    "ray was imported before the sweep, so it would bind an outward address: "
                    "set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 first, or give --address"
                )
            try:
                # Looking for TPUs would ask a metadata server too.
                devices: dict[str, Any] = {"num_cpus": jobs, "num_gpus": 0, "resources": {"TPU": 0}}
                ray.init("local", include_dashboard=False, **devices, **_QUIET)
                yield ray
            finally:
                ray.shutdown()


@contextlib.contextmanager
def _joined(address: str) -> Iterator[Any]:
    host = None if address == "auto" else _reachable_host(address)
    is_local = host in ("127.0.0.1", "localhost", "::1")
    with _environment(_NO_REPORTS | (_LOOPBACK if is_local else {})):
        import ray

        try:
            ray.init(address, **_QUIET)
        except Exception as error:  # refusals, version mismatches and tokens each have a type
            raise InputError(f"cannot join Ray at {address}: {error}") from None
        try:
            yield ray
        finally:
            ray.shutdown()


def _reachable_host(address: str) -> str | None:
    """Ray itself would retry a wrong address for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname is None or parts.port is None:
            raise ValueError("no host and port")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Ray answers at {address} ({error}): give a running cluster's host:port, or auto"
        ) from None
    return parts.hostname


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
