"""Components, assays, steam and several constants in plants that hold stock."""

import math

import numpy as np
import pytest
from chemicals import iapws
from pytest import approx

from rdr_stream import Reconciler
from tests.support.dynamic_plants import Rig, Run, offset, sensors
from tests.support.streams import push_all


def _blend(V, c, Fin, Fout, cin):
    others = {"Fin.salt": cin, "V.salt": c, "Fout.salt": c}
    return [(Fin - Fout) / 3600, Fin * (cin - c) / V / 3600], others


BLEND = Rig(
    {
        "variables": {"V": {"unit": "m3"}, "Fin": {"unit": "m3/h"}, "Fout": {"unit": "m3/h"}},
        "sensors": sensors(V=0.05, Fin=0.5, Fout=0.5, **{"Fin.salt": 0.05, "Fout.salt": 0.05}),
        "nodes": {"tank": {"in": ["Fin"], "out": ["Fout"], "stock": "V", "components": ["salt"]}},
        "equations": {"stirred": "Fout.salt = V.salt"},
    },
    {"V": 20.0, "c": 2.0},
    _blend,
    lambda t: {"Fin": 50 + 6 * math.sin(t / 900), "Fout": 50.0, "cin": 3 + math.sin(t / 1500)},
    period=60.0,
)


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_tanks_share_follows_what_flows_through_it(diagnosis):
    run = BLEND.but(diagnosis={"enabled": diagnosis}).run(120)
    assert not run.faulty() and {result.status for result in run.results[12:]} == {"ok"}
    assert run.rms("V.salt", 12) < 0.05 * (0.5 if diagnosis else 0.8)
    assert not diagnosis or run.coverage("V.salt") >= 0.9


def test_a_biased_analyser_at_a_tank_is_named():
    run = BLEND.run(140, spoil=offset("Fout.salt", 0.4, 80))
    assert run.faulty()[0] > 80 and run.results[-1].faults[0].suspects[0] == "Fout.salt"


def test_a_tanks_share_is_known_between_late_assays():
    """The outlet is assayed every 20 scans, and the result takes 10."""
    table = BLEND.table["sensors"] | {"Fout.salt": {"sigma": 0.05, "lab": True}}
    rig = BLEND.but(sensors=table)
    readings, truths = rig.readings(
        160, spoil=lambda k, tag, y: None if tag == "Fout.salt" and k % 20 else y
    )
    readings.sort(key=lambda each: each.time + 600 * (each.tag == "Fout.salt"))
    run = Run(push_all(Reconciler(rig.plant()), readings), truths)
    assert not run.faulty()
    assert run.rms("V.salt", 60) < 0.05 and run.coverage("V.salt", 12) >= 0.9


def _water(celsius):
    return (
        iapws.iapws97_R
        * 1.386
        * iapws.iapws97_dG_dtau_region1(1386 / (celsius + 273.15), 10 / 165.3)
    )


HOT_WELL = Rig(
    {
        "parameters": {"p": 10},
        "variables": {"T": {"guess": 90}},
        "sensors": sensors(V=0.5, Fin=0.2, Fout=0.2, T=0.3, Q=40),
        "equations": {"tank": "der(V) = Fin - Fout", "duty": "Q = Fin * h_pT(p, T)"},
    },
    {"V": 500.0},
    lambda V, Fin, Fout, T: ([Fin - Fout], {"Q": Fin * _water(T)}),
    lambda time: {"Fin": 10 + math.sin(time / 20), "Fout": 10.0, "T": 90.0},
)


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_state_outside_the_steam_tables_spoils_only_its_equation(diagnosis):
    rig = HOT_WELL.but(diagnosis={"enabled": diagnosis})
    run = rig.run(100, spoil=offset("T", -130, 40, 60))
    assert all('equation "duty"' in result.reason for result in run.results[40:60])
    assert "failed" not in {result.status for result in run.results}
    assert np.abs(run.errors("Fin")[35:]).max() < 0.7 and np.abs(run.errors("V")[35:]).max() < 1.5
    assert not run.results[-1].faults and run.results[-1].status == "ok"
    assert run.errors("T")[-1] == approx(0, abs=1)


TWO_CONSTANTS = Rig(
    {
        "variables": {
            "area": {"constant": True, "min": 0, "guess": 10},
            "cv": {"constant": True, "min": 0, "guess": 2},
            "h": {"min": 0},
        },
        "sensors": sensors(h=0.02, Fin=0.1),
        "equations": {"tank": "area * der(h) = Fin - cv * sqrt(h)"},
    },
    {"h": 1.0},
    lambda h, Fin: ([(Fin - 4.5 * math.sqrt(h)) / 30], {"area": 30.0, "cv": 4.5}),
    lambda time: {"Fin": 6.0 if time % 80 < 40 else 4.0},
    held=True,
)


@pytest.mark.parametrize("still_until", [0, 60])
def test_two_constants_are_learnt_together_and_no_meter_is_blamed_for_them(still_until):
    """While the tank is still, any offset on the inflow could be the valve's size."""

    def inputs(time):
        return {"Fin": 4.5 if time < still_until else 6.0 if time % 80 < 40 else 4.0}

    run = TWO_CONSTANTS.but(inputs=inputs).run(160, seed=4 * bool(still_until))
    assert not run.faulty()
    for name, true in (("area", 30), ("cv", 4.5)):
        assert abs(run.errors(name)[-1]) < 3 * run.sigmas(name)[-1] < 0.1 * true
