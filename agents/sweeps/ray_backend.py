"""Runs trials on Ray: on a cluster at a given address, or on a local one kept to loopback."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from agents.lookup.references import Codes
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.trial import WORKER_DIED, run_trial
from gym_taskexp.checks import InputError

_RETRIES = 2
_MAX_SUBMITTED = 4096  # trials that Ray holds at once
_CONNECT_SECONDS = 10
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


def run_on_ray(
    trials: list[Trial], codes: Codes, workers: int, address: str | None
) -> Generator[Result]:
    """Each trial's result as it ends. `workers` sizes a local cluster; a joined one has its own."""
    cluster = local_cluster(workers) if address is None else _joined_cluster(address)
    with cluster as ray:
        # Ray reruns a task whose worker died. A trial that raises returns its traceback instead.
        remote_trial = ray.remote(num_cpus=1, max_retries=_RETRIES)(run_trial)
        shared_codes = ray.put(codes)
        waiting = deque(trials)
        running: dict[Any, Trial] = {}
        while waiting or running:
            while waiting and len(running) < _MAX_SUBMITTED:
                trial = waiting.popleft()
                running[remote_trial.remote(trial, shared_codes)] = trial
            (ended,), _ = ray.wait(list(running))
            trial = running.pop(ended)
            try:
                yield ray.get(ended)
            except ray.exceptions.WorkerCrashedError:
                yield Result(trial, {}, WORKER_DIED)
            except ray.exceptions.RayError as error:
                yield Result(trial, {}, str(error))


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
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
                ray.init(
                    "local",
                    include_dashboard=False,
                    num_cpus=workers,
                    num_gpus=0,
                    resources={"TPU": 0},  # looking for TPUs would ask a metadata server too
                    **_QUIET,
                )
                yield ray
            finally:
                ray.shutdown()


@contextlib.contextmanager
def _joined_cluster(address: str) -> Iterator[Any]:
    host = None if address == "auto" else _reachable_host(address)
    is_local = host in ("127.0.0.1", "localhost", "::1")
    settings = _NO_REPORTS | _LOOPBACK if is_local else _NO_REPORTS
    with _environment(settings):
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
        socket.create_connection((parts.hostname, parts.port), timeout=_CONNECT_SECONDS).close()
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
