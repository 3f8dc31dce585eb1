"""TensorBoard event files, built whole in memory so that no point is ever written twice.

Each trial has a file of its own. The dashboard has one more for each setup, with the mean curves.
"""

from __future__ import annotations

import contextlib
import io
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from agents.reports.tables import printable
from agents.storage.event_files import EVENTS, event_time
from agents.storage.records import read_metrics
from agents.storage.settings import Setup
from agents.storage.store import Store, place
from gym_taskexp.checks import Array

_HPARAMS_METRICS = ("excess_cost", "predicted_excess", "estimation_error", "trials")
_NOT_CURVES = ("episode", "excess_cost_se", "warmup_episodes")
# By then a viewer has long moved on from an emptied file.
_KEEP_EMPTIED_SECONDS = 3600.0


def event_file(
    curves: dict[str, Array], hparams: dict[str, Any] | None = None, after: float = 0.0
) -> tuple[str, bytes]:
    """The name and content of a file with each curve against `curves["episode"]`.

    Files are read in the order of their names, so its name is later than the time `after`.
    """
    # TensorBoard is slow to import, and `taskexp --help` should not wait for it.
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.hparams import summary_v2 as hp
    from tensorboard.summary.writer.record_writer import RecordWriter

    now = max(time.time(), after + 0.001)
    events = [Event(wall_time=now, file_version="brain.Event:2")]
    if hparams is not None:
        # Any start but the first that a viewer meets makes it drop the points that it has.
        start = Event(wall_time=now, session_log=SessionLog(status=SessionLog.START))
        events += [start, start]
        columns = [hp.HParam(name) for name in hparams]
        layout = hp.hparams_config_pb(columns, [hp.Metric(tag) for tag in _HPARAMS_METRICS])
        session = hp.hparams_pb(hparams, trial_id=hparams["run"])
        events += [Event(wall_time=now, summary=summary) for summary in (layout, session)]
    for row, episode in enumerate(curves["episode"]):
        values = [
            Summary.Value(tag=tag, simple_value=float(curve[row]))
            for tag, curve in curves.items()
            if tag not in _NOT_CURVES
        ]
        events.append(Event(wall_time=now, step=int(episode), summary=Summary(value=values)))
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return f"events.out.tfevents.{now:.6f}.taskexp", buffer.getvalue()


def refresh_dashboard(store: Store, setup: Setup) -> None:
    """Replace the setup's mean curves by those of its `metrics.csv` files."""
    with store.staging() as staging:
        curves = _mean_curves(store, setup)
        if not curves:
            return
        run = store.home(setup).relative_to(store.root)
        hparams = {
            "system": printable(setup.system),
            "agent": printable(setup.label),
            "episodes": setup.episodes,
            "run": run.as_posix(),
        }
        earlier_files = list((store.dashboard / run).glob(EVENTS))
        latest = max(map(event_time, earlier_files), default=0.0)
        name, content = event_file(curves, hparams, after=latest)
        place(staging, store.dashboard / run / name, content)
        for path in earlier_files:
            _retire(path)


def _mean_curves(store: Store, setup: Setup) -> dict[str, Array]:
    """The mean of each metric that all finished trials have. Empty if none has finished."""
    trials = []
    for folder in store.trial_folders(setup):
        with contextlib.suppress(OSError, ValueError):  # `evaluate` names damaged trials
            trials.append(read_metrics(folder, setup.checkpoints))
    if not trials:
        return {}
    names = [name for name in trials[0] if all(name in trial for trial in trials)]
    curves = {name: np.mean([trial[name] for trial in trials], axis=0) for name in names}
    # This is a curve, since a viewer keeps the first value that it saw of a hyperparameter.
    curves["trials"] = np.full(len(setup.checkpoints), len(trials))
    return curves


def _retire(path: Path) -> None:
    """The Python loader stops for good at a file that has gone, but reads on past an empty one."""
    if path.stat().st_size:
        os.truncate(path, 0)
    elif time.time() - path.stat().st_mtime > _KEEP_EMPTIED_SECONDS:
        path.unlink()
