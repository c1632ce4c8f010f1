"""What loads: the manual's examples, units, equations, and files as people save them."""

import codecs
import copy
import math
import pickle
import re
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from rdr_stream import load_plant
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.units import conversion
from rdr_stream.tomlfile import parse_duration

DOCS = Path(__file__).parents[2] / "docs"


def examples(page):
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    return [block for block in blocks if block.startswith("name =")]


HEADER = """\
name = "header"

[scan]
period = "1s"
grace = "2s"
stale_after = "5m"

[estimator]
method = "sim"
horizon = 10
cutoff = 3.84

[diagnosis]
enabled = true

[parameters]
cp = 4.18

[variables]
F3 = { unit = "t/h", min = 0, guess = 40 }
T1 = { guess = 90 }

[sensors]
"FI-101.PV" = { variable = "F1", sigma = 2.5 }
"FI-101B.PV" = { variable = "F1", sigma = 4.0 }
F2 = { sigma = "2.5%", min_sigma = 0.05 }

[nodes]
header = { in = ["F1"], out = ["F2", "F3"] }

[equations]
duty = "F1 * cp * (T1 - 20) = 30000"

[[correlations]]
sensors = ["FI-101.PV", "FI-101B.PV"]
r = 0.2
"""


def plant_with(equation, names="x y", **tables):
    sensors = {name: {"sigma": 1} for name in names.split()}
    return compile_plant({"name": "p", "sensors": sensors, "equations": {"e": equation}} | tables)


def describe(plant):
    x = np.arange(1.0, 1 + len(plant.balances.lower))
    return plant.name, plant.variables, plant.sensors, plant.balances.evaluate(x)[0].tolist()


def test_the_full_example_means_what_it_says():
    plant = compile_plant(tomllib.loads(HEADER))
    assert [variable.name for variable in plant.variables] == ["F3", "T1", "F1", "F2"]
    assert [(s.tag, s.variable, s.sigma, s.share) for s in plant.sensors] == [
        ("FI-101.PV", 2, 2.5, 0),
        ("FI-101B.PV", 2, 4.0, 0),
        ("F2", 3, 0.05, 0.025),
    ]
    assert (plant.period, plant.grace, plant.cutoff, plant.horizon) == (1, 2, 3.84, 10)
    assert {(s.stale_after, s.stale_adapts) for s in plant.sensors} == {(300, False)}
    assert [(c.first, c.second, c.r) for c in plant.correlations] == [(0, 1, 0.2)]
    rows = plant.balances.evaluate(np.array([40.0, 90, 100, 55]))[0]
    assert rows == pytest.approx([5, 100 * 4.18 * 70 - 30000])


@pytest.mark.parametrize("text", examples("plant-file.md") + examples("dynamic.md"))
def test_every_plant_in_the_manual_loads(text):
    dynamic = "der(" in text or "stock =" in text
    assert (compile_plant(tomllib.loads(text)).dynamics is not None) == dynamic


def test_without_stale_after_it_adapts_to_each_sensor():
    assert all(sensor.stale_adapts for sensor in plant_with("x = y").sensors)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252") + b"\x1a",
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" = {", "\xa0=\xa0{").encode(),
    ],
)
def test_files_saved_on_windows_or_pasted_from_a_page(tmp_path, save):
    text = HEADER.replace('"header"', '"Kühler °1"')
    (tmp_path / "p.toml").write_bytes(save(text))
    assert describe(load_plant(tmp_path / "p.toml")) == describe(compile_plant(tomllib.loads(text)))


@pytest.mark.parametrize(
    ("source", "target", "value", "expected"),
    [
        ("°C", "K", 25, 298.15),
        ("degF", "C", 212, 100),
        ("barg", "kPa", 1, 201.325),
        ("psig", "bar(a)", 0, 1.01325),
        ("kg/s", "t/h", 1, 3.6),
        ("gpm", "m3/h", 100, 22.712470704),
        ("bpd", "m³/d", 1, 0.158987294928),
        ("kbbl/D", "m3/d", 1, 158.987294928),
        ("kt/d", "t/h", 24, 1000),
        ("MMBtu/h", "kW", 1, 293.071),
        ("Nm3/h", "Nm3/min", 60, 1),
        ("wt%", "ppm", 1, 1e4),
        ("KLB/HR", "kg/h", 1, 453.59237),
        ("1000 lb/h", "kpph", 2, 2),
        ("KG/S", "TONNE/H", 1, 3.6),
        ("l/Min", "M3/DAY", 1, 1.44),
        ("DEG F", "Deg.C", 212, 100),
        ("PSIG", "KPA", 0, 101.325),
        ("MPA", "mPa", 1, 1e9),
        ("MMSCFD", "scfm", 1.44, 1000),
        ("cfm", "l/s", 1, 0.47194745),
        ("NM3/H", "Nm3/d", 1, 24),
    ],
)
def test_units_convert(source, target, value, expected):
    scale, offset = conversion(source, target)
    assert value * scale + offset == pytest.approx(expected, rel=1e-6)


def test_a_sensors_sigma_is_scaled_but_not_shifted():
    sensors = {"TI": {"variable": "T", "unit": "degF", "sigma": 1.8}}
    (sensor,) = plant_with("T = 300", sensors=sensors, variables={"T": {"unit": "K"}}).sensors
    assert (sensor.sigma, 32 * sensor.scale + sensor.offset) == pytest.approx((1, 273.15))


def test_a_node_converts_its_flows():
    sensors = {"a": {"sigma": 1, "unit": "t/h"}, "b": {"sigma": 1, "unit": "kg/s"}}
    plant = compile_plant(
        {"name": "p", "sensors": sensors, "nodes": {"n": {"in": ["a"], "out": ["b"]}}}
    )
    assert plant.balances.evaluate(np.array([7.2, 2.0]))[0] == pytest.approx([0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^x^y", 256),
        ("x ** -1", 0.5),
        ("x / y / 2 - y - 1", 1 / 3 - 4),
        ("2 × x − 1e-1 * .5", 3.95),
        ("exp(x) + ln(y) + log10(y) * sqrt(x)", math.exp(2) + math.log(3) + math.log10(3) * 2**0.5),
        ("max(x, y) * abs(x - y) + min(x, 1) + sin(pi * x / 4)", 5),
        ("'x' * (y + (x))", 10),
    ],
)
def test_equations_follow_the_rules_of_arithmetic_and_have_exact_slopes(text, expected):
    balances, point = plant_with(f"{text} = 0").balances, np.array([2.0, 3.0])
    value, entries = (each.copy() for each in balances.evaluate(point))
    assert value == pytest.approx([expected])
    slopes = np.zeros(2)
    slopes[np.diff(balances.indptr) > 0] = entries
    steps = [(balances.evaluate(point + step)[0][0] - value[0]) / 1e-7 for step in 1e-7 * np.eye(2)]
    assert slopes == pytest.approx(steps, rel=1e-5, abs=1e-5)


def test_chains_and_inequalities_make_a_row_a_link():
    balances = plant_with("1 <= x + 0 * y < 2 * y").balances
    assert balances.linear and balances.names == ("e[1]", "e[2]")
    assert balances.lower.tolist() == [-math.inf, -math.inf, 0, 0]
    assert balances.evaluate(np.array([3.0, 2.0, 2.0, 1.0]))[0] == pytest.approx([0, 0])


def test_states_and_inputs_are_found_despite_a_dependent_balance():
    nodes = {"mix": {"in": ["a", "b"], "out": ["F"]}, "again": {"in": ["b", "a"], "out": ["F"]}}
    plant = plant_with("der(V * c) = F - out", "a b F V c out", nodes=nodes)
    names = [variable.name for variable in plant.variables]
    assert [names[i] for i in plant.dynamics.states] == ["V", "c"]
    assert [names[i] for i in plant.dynamics.inputs] == ["a", "b", "out"]
    assert float(plant.dynamics.residual([0, 0, 7, 2, 3, 1], [5, 11])) == 5 * 3 + 2 * 11 - 6


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("1h 30m", 5400), (2, 2), ("2 Days", 172800)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_threads_and_copies_do_not_share_a_plants_buffers():
    balances = plant_with("x * y = 0").balances
    mine = balances.evaluate(np.array([2.0, 3.0]))[0]
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(balances.evaluate, np.array([5.0, 7.0])).result()[0] == [35]
    for other in (copy.deepcopy(balances), pickle.loads(pickle.dumps(balances))):
        assert other.evaluate(np.array([1.0, 4.0]))[0] == [4]
    assert mine == [6]


def test_the_work_of_loading_grows_with_the_plant_and_no_faster():
    def calls(sensors):
        lines = ['name = "site"', "[sensors]", *(f"F{i} = {{ sigma = 1 }}" for i in range(sensors))]
        lines += ["[nodes]"]
        lines += [
            f'n{i} = {{ in = ["F{i}"], out = ["F{2 * i + 1}", "F{2 * i + 2}"] }}'
            for i in range(sensors // 2 - 1)
        ]
        table, count = tomllib.loads("\n".join(lines)), 0

        def tick(*_):
            nonlocal count
            count += 1

        sys.setprofile(tick)
        try:
            assert len(compile_plant(table).sensors) == sensors
        finally:
            sys.setprofile(None)
        return count

    assert calls(10_000) < 11 * calls(1_000)
