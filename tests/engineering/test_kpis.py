"""KPIs, what check advises of them, and states that the steam functions cannot take."""

import numpy as np
import pytest
from pytest import approx

from rdr_stream.engine.advice import advise
from rdr_stream.plant.steam.functions import compute
from tests.support.data_files import run_command
from tests.support.engineering import CLASSICAL, plant, run

SPLIT = """
variables = { a.guess = 100, b.guess = 60, c.guess = 40, lost = {} }
sensors = { a.sigma = 2, b.sigma = 1, c.sigma = 2 }
nodes.split = { in = ["a"], out = ["b", "c"] }
"""
HEATER = """
variables = { p.guess = 70, T.guess = 220, Q = {}, half = {} }
sensors = { F.sigma = 1, G.sigma = 1, p.sigma = 0.2, T.sigma = 0.5 }
nodes.pipe = { in = ["F"], out = ["G"] }
equations = { heat = "Q = F * h_pT(p, T)", share = "2 * half = Q" }
kpis = { h.equation = "h_pT(p, T)", boils.equation = "Tsat_p(p)" }
"""


def test_a_kpi_has_the_full_covariance():
    kpis = 'kpis = { out.equation = "b + c", twice.equation = "2 * out", no.equation = "a - out" }'
    (result,) = run(CLASSICAL + SPLIT + kpis, {"a": 100, "b": 60, "c": 40})
    out = result.kpis["out"]
    # It is a's estimate: 5/9 of a's reading and 4/9 of the others' sum.
    assert (out.value, out.sigma**2) == approx((100, 20 / 9))
    assert out.shares == approx({"a": 5 / 9, "c": 16 / 45, "b": 4 / 45}, abs=1e-4)
    assert list(out.shares) == ["a", "c", "b"]
    assert result.kpis["twice"].sigma == approx(2 * out.sigma)
    assert result.kpis["no"].sigma == approx(0, abs=1e-6)


def test_a_kpi_without_a_value_spoils_only_itself():
    kpis = 'kpis = { r.equation = "b / a", u.equation = "max(lost, a)", s.equation = "b + c" }'
    (result,) = run(CLASSICAL + SPLIT + kpis, {"a": 0, "b": 0, "c": 0})
    assert (result.status, result.variables["a"].value, result.kpis["s"].value) == ("ok", 0, 0)
    assert result.to_dict()["kpis"]["r"] == {
        "value": None, "sigma": None, "shares": {}, "reason": "it is undefined at these values",
    }  # fmt: skip
    assert (result.kpis["u"].value, result.kpis["u"].reason) == (None, "lost has no value")


@pytest.mark.parametrize(
    ("reading", "words"), [(300, "wrong side of saturation: it is steam"), (-40, "outside IAPWS")]
)
@pytest.mark.parametrize("settings", [CLASSICAL, ""])
def test_a_state_out_of_range_spoils_only_what_depends_on_it(settings, reading, words):
    temperatures = [220.0] * 15 + [reading] * 15 + [220.0] * 15
    results = run(settings + HEATER, {"F": 100, "G": 101, "p": 70, "T": temperatures})
    bad, good = results[29], results[-1]
    assert bad.status == "degraded" and 'equation "heat": h_pT(70 bar' in bad.reason
    assert words in bad.reason and words in bad.kpis["h"].reason
    assert bad.variables["Q"].value is bad.variables["half"].value is bad.kpis["h"].value is None
    assert (bad.variables["F"].value, bad.kpis["boils"].value) == approx((100.5, 285.83), abs=0.01)
    assert good.variables["Q"].value == approx(100.5 * compute("h_pT", 70, 220), rel=1e-4)


def test_a_solved_state_is_checked_too():
    text = HEATER.replace("T.sigma = 0.5", "Q.sigma = 100")
    good, bad = run(CLASSICAL + text, {"F": 100, "G": 100, "p": 70, "Q": [94_496.4, 200_000]})
    assert (good.reason, good.variables["T"].value) == (None, approx(220, abs=1e-3))
    assert "wrong side of saturation" in bad.reason and bad.variables["T"].value is None
    assert bad.variables["half"].value == approx(100_000)


def test_without_guesses_either_side_serves_but_not_the_line_itself():
    text = HEATER.replace("p.guess = 70, T.guess = 220, ", "")
    results = run(CLASSICAL + text, {"F": 1, "G": 1, "p": 70, "T": [220, 286.2, 400]})
    expected = [approx(compute("h_pT", 70, 220)), None, approx(compute("h_pT", 70, 400))]
    assert [result.kpis["h"].value for result in results] == expected
    assert "too near saturation" in results[1].reason


@pytest.mark.parametrize("correlated", ["", 'correlations = [{ sensors = ["a", "c"], r = 0.4 }]\n'])
def test_the_advice_is_the_best_of_all_reruns(correlated):
    text = correlated + SPLIT + 'kpis.k.equation = "c / a"'
    (advice,) = advise(plant(text))
    reruns = [
        text.replace(" }\nnodes", f', new = {{ variable = "{v}", sigma = {s / 3**0.5} }} }}\nnodes')
        for v, s in {"a": 2, "b": 1, "c": 2}.items()
    ]
    sigmas = [advise(plant(each))[0].sigma for each in reruns]
    assert advice.best.sensor == np.argmin(sigmas)
    assert advice.best.kpi_sigma == approx(min(sigmas), rel=1e-4)


def test_check_names_the_meter_to_add_and_the_sigma_without_a_floor(tmp_path, capsys):
    (tmp_path / "p.toml").write_text("""
    name = "p"
    variables = { a.guess = 100, b.guess = 95, c.guess = 5, lost = {} }
    sensors = { a.sigma = "1%", b = { sigma = "1%", min_sigma = 0.1 } }
    nodes.split = { in = ["a"], out = ["b", "c"] }
    kpis = { waste.equation = "c", other.equation = "lost" }
    """)
    assert run_command(["check", tmp_path / "p.toml"]) == 0
    shown, warned = capsys.readouterr()
    assert "waste = 5 ± 2.7 (54%)" in shown and "add a meter on c (± 0.098), for ± 0.0979" in shown
    assert 'other has no value: nothing fixes "lost". Add a meter on lost.' in shown
    assert 'the relative sigma of "a" has no floor' in warned
