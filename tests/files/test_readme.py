"""README.md, command by command, and what it says that they give."""

import csv
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rdr_stream import load_plant
from tests.support.data_files import run_command

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "README.md").read_text("utf-8")
COMMANDS = [
    shlex.split(line, comments=True)
    for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    for line in block.splitlines()
]


def test_the_example_names_the_meter_and_gives_the_flows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    for program, *arguments in COMMANDS:
        assert program in ("make", ".", "rdr-stream"), "no test runs this command"
        if program == "rdr-stream":
            assert run_command(arguments) == 0, capsys.readouterr().err
    said = re.search(r"read (\d+) t/h high.*to (\d+) t/h.*the (\d+) t/h that", PAGE, re.DOTALL)
    late = list(csv.DictReader(Path("results.csv").read_text().splitlines()))[170:]
    assert {row["faults"] for row in late} == {"bias at FI-201"}
    columns = "FI-201.offset", "FI-201.value", "vent.value"
    found = [np.mean([float(row[column]) for row in late]) for column in columns]
    assert found == pytest.approx([float(number) for number in said.groups()], abs=0.3)
    assert "FI-201" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("target", "runs"),
    [("demo", "rdr-sim demo"), ("kafka-demo", "tests.support.kafka.demo"), ("test", "pytest")],
)
def test_a_make_target_leads_to_what_other_tests_run(target, runs):
    assert ["make", target] in COMMANDS
    assert runs in subprocess.check_output(["make", "--dry-run", target], cwd=ROOT, text=True)


def test_the_plant_file_loads(tmp_path):
    path = tmp_path / "header.toml"
    path.write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert load_plant(path).tags == ["FI-101", "FI-102", "FI-103"]
