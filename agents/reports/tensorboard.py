"""TensorBoard event files, built whole in memory so that no point is ever written twice."""

from __future__ import annotations

import contextlib
import io
import time
from typing import Any

import numpy as np

from agents.storage.records import read_metrics
from agents.storage.settings import Setup
from agents.storage.store import TRIALS, Store, place
from gym_taskexp.checks import Array

_HPARAMS_METRICS = ("excess_cost", "predicted_excess", "estimation_error")


def event_file(
    curves: dict[str, Array], hparams: dict[str, Any] | None = None
) -> tuple[str, bytes]:
    """The name and content of a file with each curve against `curves["episode"]`."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.hparams import summary_v2 as hp
    from tensorboard.summary.writer.record_writer import RecordWriter

    now = time.time()
    events = [Event(wall_time=now, file_version="brain.Event:2")]
    if hparams is not None:
        columns = [hp.HParam(name) for name in hparams]
        layout = hp.hparams_config_pb(columns, [hp.Metric(tag) for tag in _HPARAMS_METRICS])
        session = hp.hparams_pb(hparams, trial_id=hparams["run"])
        events += [Event(wall_time=now, summary=summary) for summary in (layout, session)]
    for row, episode in enumerate(curves["episode"]):
        values = [
            Summary.Value(tag=tag, simple_value=float(curve[row]))
            for tag, curve in curves.items()
            if tag not in ("episode", "excess_cost_se")
        ]
        events.append(Event(wall_time=now, step=int(episode), summary=Summary(value=values)))
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return f"events.out.tfevents.{now:.6f}.taskexp", buffer.getvalue()


def refresh_dashboard(store: Store, setup: Setup) -> None:
    """Rewrite the setup's mean curves from its `metrics.csv` files."""
    with store.staging() as staging:
        trials = []
        for folder in sorted((store.root / setup.folder).glob(TRIALS)):
            with contextlib.suppress(OSError, ValueError):  # `evaluate` names damaged trials
                trials.append(read_metrics(folder, setup.checkpoints))
        if not trials:
            return
        keys = [key for key in trials[0] if all(key in trial for trial in trials)]
        means = {key: np.mean([trial[key] for trial in trials], axis=0) for key in keys}
        hparams = {
            "system": setup.system,
            "agent": setup.label,
            "episodes": setup.episodes,
            "trials": len(trials),
            "run": setup.folder.as_posix(),
        }
        name, content = event_file(means, hparams)
        folder = store.dashboard / setup.folder
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        place(staging, folder / name, content)
