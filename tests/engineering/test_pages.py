"""The examples' pages quote their files, and their commands print what the pages show."""

import csv
import re
import shlex
from pathlib import Path

import pytest
from pytest import approx

from rdr_stream.formats.acceptance import acceptance_lines
from tests.estimation.test_published import VDI
from tests.support.data_files import run_command
from tests.support.engineering import CLASSICAL, plant, run
from tests.support.warm import main

ROOT = Path(__file__).parents[2]
NAMES = ["steam-cycle", "flotation", "tank-farm"]


def blocks(name, kind):
    return re.findall(rf"```{kind}\n(.*?)```", (ROOT / f"docs/{name}.md").read_text("utf-8"), re.S)


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")


@pytest.mark.parametrize("name", NAMES)
def test_a_page_quotes_its_example(name):
    quoted = set("".join(blocks(name, "toml")).splitlines())
    assert quoted and quoted <= set(Path(f"examples/{name}.toml").read_text("utf-8").splitlines())


@pytest.mark.parametrize("block", [block for name in NAMES for block in blocks(name, "console")])
def test_a_command_prints_what_its_page_shows(block, capsys):
    command, *shown = block.splitlines()
    assert run_command(shlex.split(command)[2:]) == 0
    printed = "".join(capsys.readouterr())
    assert "warning" not in printed
    assert len(shown) > 2 and set(shown) - {"..."} <= set(printed.splitlines())


def test_the_tank_farms_commands_write_its_sheets():
    replay, reconcile = map(shlex.split, blocks("tank-farm", "sh")[0].splitlines())
    with pytest.raises(SystemExit, match="0"):
        main(replay[1:], "rdr-sim")
    assert run_command(reconcile[1:]) == 0
    rows = list(csv.DictReader(Path("results.totals.csv").read_text("utf-8-sig").splitlines()))
    days = [float(row["value"]) for row in rows if row["name"] == "dispatch"]
    assert len(days) == 2 and days[1] == approx(960, abs=4)


def test_the_acceptance_table_of_vdi_2048s_example():
    text = CLASSICAL + "".join(f"sensors.{tag}.accuracy = {row[1]}\n" for tag, row in VDI.items())
    text += """
    equations.steam = "FDKEL + FDKELL - 0.2 * V = SPL + SPLL - 0.6 * V = HK + HDNK + 0.4 * V"
    equations.drains = "HDNK = A7 + A6 + A5"
    correlations = [
        { sensors = ["FDKEL", "FDKELL"], r = 0.2 },
        { sensors = ["SPL", "SPLL"], r = 0.39951 },
    ]
    """
    readings = {tag: row[0] for tag, row in VDI.items()}
    lines = acceptance_lines(plant(text), *run(text, readings))
    rows = {line.split()[0]: line.split()[1:] for line in lines}
    # The published correction is 44.696 - 46.241, and its ± is the root of 2.5² - 1.611².
    assert rows["FDKEL"] == ["46.24", "2.50", "44.70", "1.61", "-1.55", "1.58", "passed"]
    assert rows["D"][-2:] == ["not", "checked"]
    assert "3 degrees of freedom: passed" in lines[-1]
    failed = acceptance_lines(plant(text), *run(text, readings | {"HK": 74.0}))
    assert [
        line.endswith(("FAILED", "FAILED.")) for line in failed if line[:2] in ("HK", "Gl")
    ] == [True] * 2
