"""`reconcile` and `init`, from their arguments to the files that they leave."""

import csv
import json
import os
import pty
import subprocess
import tomllib
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

from rdr_stream import Reading, Reconciler, load_plant, reconcile
from rdr_stream.formats.files.survey import noise_sigma
from tests.support.data_files import run_command, text
from tests.support.processes import program

PLANT = """\
name = "tee"
[sensors]
A = { sigma = 1, unit = "t/h" }
B = { sigma = 1, unit = "t/h" }
C = { sigma = 1, unit = "t/h" }
[nodes]
first = { in = ["A"], out = ["B"] }
second = { in = ["B"], out = ["C"] }
"""
START = 1_773_493_200
NOISE = np.random.default_rng(1).standard_normal((120, 3))
VALUES = 100 + NOISE
VALUES[20, 0] += 30
VALUES[60:, 1] += 8
DATA = text([["time", *"ABC"], *([START + n, *row] for n, row in enumerate(VALUES.tolist()))])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds tee.toml and data.csv."""
    monkeypatch.chdir(tmp_path)
    Path("tee.toml").write_text(PLANT)
    Path("data.csv").write_text(DATA)

    def run(line, status=0):
        ending = run_command(line.split())
        streams = capsys.readouterr()
        assert ending == status, streams.err
        return streams

    return run


def test_the_results_are_those_of_the_python_api(run):
    out = run("reconcile tee.toml data.csv").out
    reconciler = Reconciler(load_plant("tee.toml"))
    expected = [
        result.to_dict()
        for n, row in enumerate(VALUES.tolist())
        for tag, value in zip("ABC", row, strict=True)
        for result in reconciler.push(Reading(tag, float(START + n), value))
    ]
    expected += [result.to_dict() for result in reconciler.flush()]
    assert len(expected) == len(VALUES)
    assert list(map(json.loads, out.splitlines())) == expected


def test_each_kind_of_result_file_holds_the_same_numbers(run):
    for ending in ("jsonl", "csv", "parquet"):
        assert run(f"reconcile tee.toml data.csv -o out.{ending}").out == ""
    results = list(map(json.loads, Path("out.jsonl").read_text().splitlines()))
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    table = pyarrow.parquet.read_table("out.parquet").to_pydict()
    for part, field in (("variables", "value"), ("variables", "sigma"), ("sensors", "measured")):
        expected = [result[part]["B"][field] for result in results]
        assert [float(row[f"B.{field}"]) for row in rows] == table[f"B.{field}"] == expected
    assert table["time"][0] == datetime.fromtimestamp(START, UTC)
    assert rows[20]["A.state"] == table["A.state"][20] == "outlier"
    assert rows[-1]["faults"] == table["faults"][-1] == "bias at B"


def test_the_summary_tells_what_was_read_skipped_and_flagged(run):
    Path("data.csv").write_text(f"{DATA}{START},1,,\n{START + 120},Comm Fail,1e99,oops 3\n")
    summary = run("reconcile tee.toml data.csv").err
    for expected in (
        "Read 363 readings from data.csv (wide table, text with commas).",
        'values that are not numbers (1): line 123, "oops 3"',
        'repeats of a tag at the same time (1): line 122, "A"',
        'readings of bad or uncertain quality (1): line 123, "A"',
        'absurdly large (1): line 123, "B"',
        "Reconciled 121 scans from 2026-03-14T13:00:00Z",
        "and 1 fault.",
    ):
        assert expected in summary
    size = summary.partition("Fault: bias at B, of ")[2].partition(" t/h, since")[0]
    assert float(size) == pytest.approx(8, abs=1)


def test_times_that_lost_their_seconds_are_pointed_out(run):
    rows = ([f"14.03.2026 13:0{n // 6}", 100 + n, 100] for n in range(12))
    Path("data.csv").write_text(text([["time", "A", "B"], *rows], ";"))
    summary = run("reconcile tee.toml data.csv").err
    assert "lost their seconds" in summary
    assert 'No good reading of "C"' in summary
    assert "lost their seconds" in run("init data.csv").err


def test_a_report_is_written_beside_the_results(run):
    out = run("reconcile tee.toml data.csv --report report.html").out
    assert len(out.splitlines()) == len(VALUES)
    page = Path("report.html").read_text()
    assert page.lower().startswith("<!doctype html") and '"bias"' in page


def test_tags_stay_text_in_a_spreadsheet(run):
    names = {"A": "=1+1", "B": "@B;-2", "C": "1-2 Ü"}
    plant = PLANT
    for old, new in names.items():
        plant = plant.replace(f'"{old}"', f'"{new}"').replace(f"{old} =", f'"{new}" =')
    Path("tee.toml").write_text(plant, "utf-8")
    Path("data.csv").write_text(DATA.replace("A,B,C", ",".join(names.values())), "utf-8")
    run("reconcile tee.toml data.csv -o out.csv")
    content = Path("out.csv").read_text("utf-8")
    assert content.startswith("\ufefftime,")
    cells = [part for row in csv.reader(content.splitlines()) for c in row for part in c.split(";")]
    assert "'=1+1.value" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+", "-"))]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("data.csv -o data.csv", "would destroy it"),
        ("data.csv --report tee.toml", "would destroy it"),
        ("data.csv -o old.csv --report old.csv", "would destroy it"),
        ("data.csv -o out.xlsx", ".jsonl, .csv or .parquet"),
        ("data.csv -o no/folder.csv", "cannot be written"),
        ("missing.csv -o old.csv", "missing.csv: cannot be read"),
        (". -o old.csv", "cannot be read"),
        ("data.csv old.csv", "several runs cannot share"),
        ("data.csv old.csv -o out.csv", "several runs would write"),
        ("data.csv old.csv -o {data}.csv", "would destroy it"),
        ("tee.toml -o old.csv", "tee.toml: "),
    ],
)
def test_a_mistake_is_one_message_and_changes_no_file(run, arguments, cause):
    Path("old.csv").write_text("earlier results")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    streams = run(f"reconcile tee.toml {arguments}", status=2)
    assert cause in streams.err and streams.out == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_pipe_is_read_and_a_terminal_shows_progress(run):
    terminal, screen = pty.openpty()
    command = [program("rdr-stream"), "reconcile", "tee.toml", "-"]
    env = os.environ | {"TERM": "xterm"}
    done = subprocess.run(
        command, input=DATA.encode("utf-16"), stdout=subprocess.PIPE, stderr=screen, env=env
    )
    os.close(screen)
    shown = b""
    with suppress(OSError), open(terminal, "rb", buffering=0) as file:
        while block := file.read(4096):
            shown += block
    assert done.stdout.decode() == run("reconcile tee.toml data.csv").out
    assert b"Reconciling" in shown and b"Read 360 readings from standard input" in shown


def test_a_draft_needs_only_its_balances(run):
    tags = ['FI "1"', "\\\\srv\\FI-2", "stuck"]
    rows = ([START + n, a, b, 5] for n, (a, b, _) in enumerate(VALUES.tolist()))
    Path("data.csv").write_text(text([["time", *tags], ["", "t/h", "t/h", "sacks"], *rows], "\t"))
    assert "stuck in sacks" in run("init data.csv -o draft.toml").err
    draft = Path("draft.toml").read_text()
    sensors = tomllib.loads(draft)["sensors"]
    assert {sensor["sigma"] for sensor in sensors.values()} == {"2%"}
    floors = [sensors[tag]["min_sigma"] for tag in tags]
    assert floors == pytest.approx([*NOISE.std(0)[:2], 0.025], rel=0.15)
    assert [sensors[tag].get("unit") for tag in tags] == ["t/h", "t/h", None]
    assert "DATA SHEETS" in draft
    Path("draft.toml").write_text(draft.replace("# [nodes]\n# ", "[nodes]\n"))
    assert len(run("reconcile draft.toml data.csv").out.splitlines()) == len(VALUES)
    assert "exists" in run("init data.csv -o draft.toml", status=2).err


def test_a_draft_passes_over_the_largest_float_which_loggers_write_for_no_value(run):
    Path("data.csv").write_text("time,A\n0,50\n1,3.402823E+38\n")
    assert tomllib.loads(run("init data.csv").out)["sensors"]["A"]["min_sigma"] == 0.25


def test_a_draft_tells_signals_from_sensors(run):
    rows = (
        [n, "Stopped" if n == 9 else 50 + n % 3, ["OFF", "ON"][n % 2], n % 2] for n in range(30)
    )
    Path("data.csv").write_text(text([["time", "F", "P-1.RUN", "1XV"], *rows]))
    draft = tomllib.loads(run("init data.csv").out)
    assert list(draft["sensors"]) == ["F"]
    assert draft["signals"] == {"signal_1": {"tag": "1XV"}, "p_1_run": {"tag": "P-1.RUN"}}


def test_a_draft_gives_a_thermometer_degrees_and_a_stopped_flow_a_floor(run):
    Path("data.csv").write_text("time,T [degF],F\n0,0.1,0\n1,0.2,0\n")
    assert tomllib.loads(run("init data.csv").out)["sensors"] == {
        "T": {"sigma": 1.8, "unit": "degF"},
        "F": {"sigma": "2%", "min_sigma": 1},
    }


@pytest.mark.parametrize(("step", "jitter", "period"), [(7, 0, 7), (7, 0.05, 7), (110, 20, 120)])
def test_a_draft_groups_tags_that_have_timestamps_of_their_own(run, step, jitter, period):
    times = START + step * np.arange(120)[:, None] + np.arange(3) + jitter * NOISE
    rows = zip(times.ravel(), "ABC" * 120, VALUES.ravel(), strict=True)
    Path("data.csv").write_text(text([["time", "tag", "value"], *rows]))
    assert tomllib.loads(run("init data.csv").out)["scan"] == {"period": f"{period}s"}


@pytest.mark.parametrize("upset", ["none", "outliers", "steps", "ramp", "rounding"])
def test_the_drafted_sigma_is_that_of_the_noise(upset):
    generator = np.random.default_rng(2)
    values, scans, expected = 2 * generator.standard_normal(4000), np.arange(4000), 2.0
    if upset == "outliers":
        values += 100 * (generator.random(4000) < 0.05)
    elif upset == "steps":
        values += 50 * (scans // 200)
    elif upset == "ramp":
        values += 5 * scans
    elif upset == "rounding":
        values, expected = 4 * np.round(values / 4), (4 + 4**2 / 12) ** 0.5
    assert noise_sigma(np.diff(values)) == pytest.approx(expected, rel=0.05)


def test_several_plants_and_files_run_side_by_side(run):
    Path("wide.toml").write_text(PLANT.replace("sigma = 1", "sigma = 9"))
    Path("broken.csv").write_text("time,X\n0,1\n")
    line = "reconcile tee.toml wide.toml data.csv broken.csv -o {plant}-{data}.jsonl --workers 2"
    told = run(line, status=2).err
    assert told.count("broken.csv: line 1: no column matches") == 2 and "2 of the 4 runs" in told
    assert sorted(map(str, Path().glob("*.jsonl"))) == ["tee-data.jsonl", "wide-data.jsonl"]
    for plant in ("tee", "wide"):
        alone = run(f"reconcile {plant}.toml data.csv").out.splitlines()
        spread = Path(f"{plant}-data.jsonl").read_text().splitlines()
        values = [
            [json.loads(line)["variables"]["B"]["value"] for line in lines]
            for lines in (alone, spread)
        ]
        assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_totals_are_written_beside_a_flat_table(run):
    kpi = '[kpis]\ntwice = { equation = "2 * A" }\n[periods]\nminute = { every = "1m" }\n'
    Path("tee.toml").write_text(PLANT + kpi)
    told = run("reconcile tee.toml data.csv -o out.parquet").err
    assert '1 of "minute"' in told and "Wrote out.totals.csv." in told
    rows = list(csv.DictReader(Path("out.totals.csv").read_text().splitlines()))
    assert float(rows[0]["value"]) == pytest.approx(100 / 60, rel=0.02) and rows[0]["unit"] == "t"
    assert reconcile("tee.toml", "data.csv").totals["value"][0] == float(rows[0]["value"])
    table = pyarrow.parquet.read_table("out.parquet")
    assert table["twice.value"].to_numpy() == pytest.approx(2 * table["A.value"].to_numpy())


def test_new_columns_follow_those_of_the_first_release(run):
    run("reconcile tee.toml data.csv -o out.parquet")
    table = pyarrow.parquet.read_table("out.parquet")
    first = [
        *("time: timestamp[us, tz=UTC]", "seq: int64", "status: string"),
        *(f"{tag}.{field}: double" for tag in "ABC" for field in ("value", "sigma")),
        *(f"{tag}.{field}" for tag in "ABC" for field in ("measured: double", "state: string")),
        *("outliers: int64", "faults: string", "steady: bool", "global_statistic: double"),
        *("global_passed: bool", "reason: string"),
    ]
    new = [f"{tag}.{f}: double" for tag in "ABC" for f in ("offset", "offset_sigma", "widening")]
    assert [f"{field.name}: {field.type}" for field in table.schema] == first + new
    assert table.schema.metadata == {b"format": b"1", b"plant": b"tee"}
    assert table["faults"][0].as_py() is table["reason"][0].as_py() is None


@pytest.mark.parametrize(
    "content",
    ["time,A,B,C\n0,100,101,108\n", "A;B;C\n100;101;108,0\n", "Tag,Value\nA,100\nB,101\nC,108\n"],
)
def test_one_scan_is_an_acceptance_test_and_needs_no_time(run, content):
    Path("data.csv").write_text(content)
    out, told = run("reconcile tee.toml data.csv")
    assert json.loads(out)["sensors"]["C"]["measured"] == 108
    assert "VDI 2048" in told and "Global test: 38 against" in told


def test_the_summary_names_a_silent_signal_and_values_out_of_range(run):
    plant = PLANT.replace("A = {", 'A = { range = [0, 120], out_when = "bypass",')
    Path("tee.toml").write_text(plant + '[signals]\nbypass = { tag = "XV-5" }\n')
    told = run("reconcile tee.toml data.csv").err
    assert 'assert nothing: "XV-5"' in told
    assert "outside their sensor's range" in told and '(1): line 22, "A"' in told


def test_the_summary_tells_which_sigmas_were_widened_and_by_how_much(run):
    values = 100 + np.random.default_rng(3).standard_normal((400, 3)) * [1, 4, 1]
    rows = ([START + n, *row] for n, row in enumerate(values.tolist()))
    Path("data.csv").write_text(text([["time", *"ABC"], *rows]))
    out, told = run("reconcile tee.toml data.csv")
    widening = json.loads(out.splitlines()[-1])["sensors"]["B"]["widening"]
    assert widening == pytest.approx(4, rel=0.4)
    assert f"  B: {widening:.1f} times the plant file's" in told.partition("Widened")[2]
