"""docs/tutorial.md, command by command, with a real broker and daemon."""

import csv
import json
import os
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from tests.support.data_files import run_command
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Daemon, program

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
BLOCKS = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = re.findall(r".*<<'END'\n(?s:.*?)\nEND|.+", "".join(BLOCKS))


def test_the_tutorial_leads_from_a_file_to_a_bus(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(program("rdr-sim")).parent), prepend=os.pathsep)
    Path("examples").symlink_to(ROOT / "examples")
    broker = Mosquitto(tmp_path)
    with ExitStack() as terminals:
        for command in COMMANDS:
            command = command.replace("18830", str(broker.port)).replace("speed 10", "speed 1000")
            if command.startswith("cd "):
                monkeypatch.chdir(shlex.split(command)[1])
            elif command == f"mosquitto -p {broker.port}":
                heard = terminals.enter_context(terminals.enter_context(broker).listen("rdr/#"))
            elif command == "rdr-stream run settings.toml":
                daemon = terminals.enter_context(Daemon(Path("settings.toml").resolve()))
                daemon.wait_ready()
            elif command.startswith("rdr-stream "):
                assert run_command(shlex.split(command)[1:]) == 0, capsys.readouterr().err
            else:
                subprocess.run(["bash", "-ec", command], check=True)
            if command.startswith("rdr-sim replay"):
                daemon.wait_for(lambda: len(published(heard, "rdr/results")) == 100)  # noqa: B023
                assert daemon.get("/")[0] == 200
                assert daemon.stop() == 0
    assert published(heard, "rdr/events")[0]["fault"]["suspects"] == ["FI-201"]
    assert "<html" in Path("report.html").read_text("utf-8")
    check_results(Path("results.csv"))
    shown = capsys.readouterr().err
    for line in re.findall(r"^(?:Read \d|Wrote |  Skipped ).*|^  Fault: [^,]*", PAGE, re.MULTILINE):
        assert line in shown


def published(heard, topic):
    return [json.loads(payload) for name, payload in heard if name.startswith(topic)]


def check_results(path):
    """The example has a turbine flow of 45 t/h, read 3 high from row 150, and 4 t/h vented."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    late = rows[170:]
    assert len(rows) == 240
    assert {row["faults"] for row in late} == {"bias at FI-201"}
    for column, flow in (("FI-201.value", 45), ("FI-201.measured", 48), ("vent.value", 4)):
        assert np.mean([float(row[column]) for row in late]) == pytest.approx(flow, abs=0.3)


def test_the_finished_example_gives_the_same_picture(tmp_path):
    files = [ROOT / "examples/steam.toml", ROOT / "examples/steam.csv"]
    assert run_command(["reconcile", *files, "-o", tmp_path / "results.csv"]) == 0
    check_results(tmp_path / "results.csv")
