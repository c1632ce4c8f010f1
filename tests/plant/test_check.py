"""rdr-stream check: classes, redundancy, the smallest bias, and faults that look alike."""

import math
import re
from pathlib import Path

import pytest

from rdr_sim.benchmarks import find_plant, plant_path
from rdr_stream.engine.surveys.typical import survey, typical_survey
from tests.support.data_files import run_command
from tests.support.dynamic_plants import GRAVITY, LEVEL, TANK, offset, sensors
from tests.support.process_plants import blender, exchanger, steam

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["plant-file.md", "dynamic.md"])
def test_the_manual_shows_what_check_prints(page, tmp_path, capsys):
    text = (DOCS / page).read_text()
    name, shown = re.search(r"\$ rdr-stream check (\w+)\.toml\n(.*?)```", text, re.DOTALL).groups()
    (tmp_path / "p.toml").write_text(re.search(f'name = "{name}".*?(?=```)', text, re.DOTALL)[0])
    assert run_command(["check", tmp_path / "p.toml"]) == 0
    assert capsys.readouterr() == (shown, "")


def test_one_node_has_the_closed_form():
    plant = TANK.but(sensors=sensors(a=1, b=2, c=2, d=1), equations={"sum": "a = b + c"}).plant()
    found = survey(plant)
    assert found.redundancy == pytest.approx([1 / 9, 4 / 9, 4 / 9, 0])
    assert found.smallest_bias[3] == math.inf
    assert found.groups[0] == found.groups[1] == found.groups[2] != found.groups[3] == -1


def test_the_benchmarks_have_their_published_redundancy(capsys):
    # Adjustability is 1 - sqrt(1 - redundancy), and sixteen of the SMN's are above 0.1.
    assert (survey(find_plant("smn")).redundancy > 0.19).sum() == 16
    assert run_command(["check", plant_path("hen")]) == 0
    assert "10 redundant, 6 nonredundant, 14 observable." in capsys.readouterr().out


def test_a_dynamic_plants_smallest_bias_is_found_in_time():
    size = survey(TANK.plant()).smallest_bias[2]
    # The figure is for the balance's evidence; an offset is published from 1.5 sigma.
    runs = [TANK.run(110, seed, offset("Fout", 1.2 * size, 70)) for seed in range(4)]
    assert all(run.results[-1].faults for run in runs)


def test_constants_and_unmeasured_states_are_classed():
    assert survey(LEVEL.plant()).classes.tolist() == [2, 0, 0, 0]
    assert survey(GRAVITY.plant()).classes.tolist() == [2, 0, 2, 2, 0, 0]
    blind = TANK.but(sensors=sensors(Fin=1, Fout=1), variables={"V": {}})
    assert survey(blind.plant()).classes.tolist() == [3, 1, 1]


@pytest.mark.parametrize("make", [exchanger, blender, steam])
def test_a_nonlinear_plant_has_the_classes_of_its_true_state_without_any_guess(make):
    found, true = typical_survey(make().plant()), survey(make().plant(guess=True))
    assert found.failure is None and found.classes.tolist() == true.classes.tolist()


def test_warnings_go_to_standard_error(tmp_path, capsys):
    (tmp_path / "p.toml").write_text(
        'name = "p"\nvariables = { b = {}, c = {} }\n'
        'sensors.a.sigma = "2%"\nsensors.C.sigma = 1\nequations.e = "a = b + c"'
    )
    assert run_command(["check", tmp_path / "p.toml"]) == 0
    shown, warned = capsys.readouterr()
    assert "cannot be found" in shown and "warning" not in shown
    assert 'null will be published for "b", "c"' in warned
    assert 'no balance holds "C"' in warned
    assert "no sensor is checked" in warned and 'no guess for "a"' in warned


@pytest.mark.parametrize(("bound", "warned"), [("max = 100, ", False), ("", True)])
def test_a_constant_without_both_bounds_is_warned_of(bound, warned, tmp_path, capsys):
    (tmp_path / "p.toml").write_text(
        f'name = "p"\nvariables.area = {{ constant = true, min = 0, {bound}guess = 20 }}\n'
        'sensors = { h.sigma = 0.02, F.sigma = 0.2 }\nequations.e = "area * der(h) = F - 4.5 * h"'
    )
    assert run_command(["check", tmp_path / "p.toml"]) == 0
    assert ('Give "area" a min and a max' in capsys.readouterr().err) == warned


def test_a_missing_file_is_one_message(tmp_path, capsys):
    assert run_command(["check", tmp_path / "none.toml"]) == 2
    assert capsys.readouterr().err.endswith(
        "cannot be read: No such file or directory. Check the path.\n"
    )
