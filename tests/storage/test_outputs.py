"""No command replaces a file that it did not write."""

import csv
import errno
import io
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, cart_task, rng
from hypothesis import given
from hypothesis import strategies as st

from agents.reports.tables import csv_rows
from agents.storage import files, legacy_outputs
from agents.storage.outputs import MANIFEST, Output
from gym_taskexp import InputError

OVEN = f"{ROOT}/examples/oven.py:task"
RUNS = ROOT / "tests/fixtures/format-1"
FIRST, SECOND = {"a.csv": b"1", "b.csv": b"1"}, {"a.csv": b"2", "b.csv": b"2"}


def contents(folder):
    return {p.name: p.read_bytes() for p in Path(folder).iterdir() if p.name != MANIFEST}


def write_log(name="log.csv"):
    np.savetxt(
        name, rng().uniform(0, 19, (40, 4)), delimiter=",", header="front,back,heater1,heater2"
    )


def test_only_unedited_files_of_the_same_kind_are_replaced_or_removed(tmp_path):
    report = Output(tmp_path, "report")
    report.write(FIRST | {"old.png": b"1", "edited.png": b"1"})
    for name in ("edited.png", "theirs.csv"):
        (tmp_path / name).write_bytes(b"mine")
        for content in (b"2", None):
            with pytest.raises(InputError, match=f"{name} exists"):
                report.write(SECOND | {name: content})
    with pytest.raises(InputError, match="no earlier design"):
        Output(tmp_path, "design").write(SECOND)
    assert FIRST.items() < contents(tmp_path).items()
    report.write(SECOND, whole=True)
    assert contents(tmp_path) == SECOND | {"edited.png": b"mine", "theirs.csv": b"mine"}


def test_a_link_is_written_through_and_a_pipe_is_left_alone(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "empty")
    (tmp_path / "empty").touch()
    Output(tmp_path, "design").write({"link": b"1"})
    assert (tmp_path / "empty").read_bytes() == b"1"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe exists"):
        Output(tmp_path, "design").write({"pipe": b"1"})


def test_a_full_disk_leaves_all_the_old_files(tmp_path, monkeypatch):
    output, write = Output(tmp_path, "report"), files.write_durably
    output.write(FIRST)

    def fill_up(path, content):
        write(path, content)
        if content == b"too much":
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "write_durably", fill_up)
    with pytest.raises(InputError, match="No space"):
        output.write(SECOND | {"b.csv": b"too much"})
    assert contents(tmp_path) == FIRST


def test_ctrl_c_waits_for_the_renames_and_a_crash_among_them_disowns_nothing(tmp_path, monkeypatch):
    output, replace = Output(tmp_path, "report"), Path.replace
    output.write(FIRST)

    def crash():
        raise SystemExit

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    for stop, error in ((crash, SystemExit), (lambda: signal.raise_signal(2), KeyboardInterrupt)):

        def rename(source, target, stop=stop):
            replace(source, target)
            if target.name == "a.csv":
                stop()

        monkeypatch.setattr(Path, "replace", rename)
        with pytest.raises(error):
            output.write(SECOND)
    signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == SECOND


@pytest.mark.parametrize(
    ("command", "name", "content"),
    [
        (
            f"fit {OVEN} log.csv --out out",
            "estimate.csv",
            "state,feature,estimate,error\na,b,1,2\n",
        ),
        (f"fit {OVEN} log.csv --out out", "controller.json", "{}"),
        (f"fit {OVEN} log.csv --out out", "validation.png", "a photo"),
        (f"evaluate {RUNS} --recorded --out out", "summary.csv", "my notes"),
        (f"evaluate {RUNS} --recorded --out out", "drone_horizon=8-excess.png", "a photo"),
        (f"design {OVEN} --out out/run.csv", "run.csv", "\nfront,back\n1,2\n"),
        (f"design {OVEN} --out out/run.csv", "run.csv", "step,heater1,heater2\n0,1,2\n"),
    ],
)
def test_commands_refuse_a_users_file(cli, command, name, content):
    write_log()
    Path("out").mkdir()
    Path("out", name).write_text(content)
    status, _, err = cli(*command.split())
    assert status == 2
    assert f"{name} exists" in err
    assert contents("out") == {name: content.encode()}


def test_a_design_among_the_logs_is_kept(tmp_path):
    Output(tmp_path, "design").write(FIRST)
    for log in (tmp_path, tmp_path / "a.csv"):
        with pytest.raises(InputError, match="among the logs"):
            Output(tmp_path, "design", logs=[log]).check("a.csv")


def test_files_that_no_list_has_are_known_by_their_content(cli):
    for _ in range(2):
        assert cli("evaluate", RUNS, "--recorded", "--out", "report")[0] == 0
        Path("report", MANIFEST).unlink()
    Path("estimate.csv").write_bytes(b"state,feature,estimate,error\r\nx,u,0.25,inf\r\n")
    Path("next.csv").write_text("step,force\n0,0.5\n1,-1.0\n")
    assert legacy_outputs.is_fit(Path("estimate.csv"))
    assert legacy_outputs.is_design(cart_task(horizon=2), Path("next.csv"))


@given(st.lists(st.text("'=+-@ \t\r\n;,\"1aé", min_size=1), min_size=1, unique=True))
def test_names_in_csv_are_no_formulas_and_stay_distinct(names):
    header, row = csv.reader(io.StringIO(csv_rows([names, [-0.5]]).decode(), newline=""))
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in header)
    assert all(cell in (name, f"'{name}") for cell, name in zip(header, names, strict=True))
    assert (len(set(header)), row) == (len(names), ["-0.5"])
