"""Components, stocks, tables, signals and periods as they load, and the mistakes in them."""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from rdr_stream import InputError
from rdr_stream.plant.signals import UNKNOWN, parse_condition, read_state
from rdr_stream.plant.units import amount_of
from tests.support.engineering import plant

BASE = """
variables.V = { unit = "m3" }
sensors.a = { sigma = 1, unit = "m3/h" }
sensors.b = { sigma = 1, unit = "l/s" }
sensors.p = { sigma = 1, unit = "bar" }
sensors.T = { sigma = 1, unit = "K" }
signals.pump = {}
equations.same = "a = 3.6 * b"
"""


def test_components_add_a_balance_each_with_units_converted():
    made = plant("""
    parameters."water.Cu" = 0
    sensors.ore = { sigma = 1, unit = "t/h" }
    sensors.water = { sigma = 1, unit = "kg/h" }
    sensors.pulp = { sigma = 1, unit = "t/h" }
    sensors."ore.Cu" = { sigma = 1, unit = "%" }
    sensors."pulp.Cu" = { sigma = 1, unit = "ppm" }
    nodes.mix = { in = ["ore", "water"], out = ["pulp"], components = ["Cu"] }
    """)
    assert made.balances.names == ("mix", "mix.Cu")
    assert made.balances.evaluate(np.array([10, 5000, 15, 3, 10_000]))[0] == approx([0, 15])


def test_a_stock_changes_by_in_minus_out_in_its_own_unit():
    made = plant(BASE + 'nodes.tank = { in = ["b"], out = ["a"], stock = "V" }')
    assert (made.nodes, made.dynamics.names, made.tanks[0].stock) == ((), ("tank",), 0)
    # 3 l/s in and 3.6 m3/h out leave 2 l/s.
    assert float(made.dynamics.residual([0, 3.6, 3, 0, 0], 0.002)) == approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "points", ["x = [0, 2, 4], y = [0, 20, 30]", "x = [4, 2, 0], y = [30, 20, 0]"]
)
def test_a_table_is_straight_between_its_points_and_beyond(points):
    made = plant(BASE + f'tables.t = {{ {points} }}\nequations.e = "t(p) = t(1)"')
    found = [made.balances.evaluate(np.array([0, 0, 0, p, 0]))[0][1] for p in (-1, 1, 2, 3, 6)]
    assert found == approx(np.array([-10, 10, 20, 25, 40]) - 10)


@pytest.mark.parametrize(
    ("text", "states", "holds"),
    [
        ("not a and b or c", (0, 1, 0), True),
        ("not (a or b)", (0, 1, 0), False),
        ("a or b and c", (1, 0, 0), True),
        ("not a", (UNKNOWN, 0, 0), False),
        ("a OR 'b'", (UNKNOWN, 1, 0), True),
        ("not (a and b)", (UNKNOWN, 0, 0), True),
    ],
)
def test_a_condition_holds_only_if_the_known_signals_settle_it(text, states, holds):
    assert parse_condition(text, ["a", "b", "c"]).holds(np.array(states, float)) == holds


def test_states_come_as_words_numbers_and_booleans():
    assert {read_state(v) for v in ("ON", " Running", "true", True, 1, "1.0", "Open")} == {1.0}
    assert {read_state(v) for v in ("OFF", "Stopped", "Not running", False, 0.0, "0")} == {0.0}
    assert {read_state(v) for v in ("Travel", 2, None, "", float("nan"))} == {None}


def test_a_rates_unit_tells_its_amount():
    rates = {"t/h": ("t", 3600), "kg/s": ("kg", 1), "gpm": ("gal", 60), "MW": ("MWh", 3600)}
    assert {unit: amount_of(unit) for unit in rates} == rates
    assert amount_of("bar") is amount_of(None) is None


@pytest.mark.parametrize(
    ("keys", "moment", "start", "hours"),
    [
        ('every = "1d", start = "06:00"', "2026-03-29T01:00+01", "2026-03-28T06:00+01", 23),
        ('every = "1d", start = "06:00"', "2026-10-24T06:00+02", "2026-10-24T06:00+02", 25),
        ('every = "8h", start = 06:00:00', "2026-10-25T02:30+01", "2026-10-24T22:00+02", 9),
        ('every = "1h"', "2026-10-25T02:30+01", "2026-10-25T02:00+01", 1),
        ('every = "1d", start = "02:30"', "2026-03-29T12:00+02", "2026-03-29T03:30+02", 23),
        ('every = "1w"', "2026-06-04T12:00+02", "2026-06-01T00:00+02", 168),
        ('every = "1mo", start = "06:00"', "2026-03-01T05:00+01", "2026-02-01T06:00+01", 672),
    ],
)
def test_a_period_follows_the_wall_clock(keys, moment, start, hours):
    (period,) = plant(BASE + f'periods.p = {{ {keys}, time_zone = "Europe/Berlin" }}').periods
    moment, start = (datetime.fromisoformat(text).timestamp() for text in (moment, start))
    assert period.around(moment) == (start, start + 3600 * hours)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('variables.F.zero_when = "not pmp"', 'F.zero_when: unknown signal "pmp"; did you mean'),
        ('variables.F.zero_when = "pump and"', "expected a signal, but found the end"),
        ('variables.F = { zero_when = "pump", min = 1 }', "do not allow zero"),
        ('sensors.c = { sigma = 1, out_when = "pump == 0" }', "c.out_when: expected and or or"),
        ('signals.s.tag = "a"', 'signals.s: the tag "a" stands twice'),
        ('equations.e = "a = pump * b"', "is a signal. Use it in zero_when"),
        ("tables.t = { x = [0, 2, 1, 3], y = [0, 1, 2, 3] }", "t: x must be monotonic, but 1"),
        ("tables.t = { x = [0, 1, 2], y = [0, 1] }", "Give each x one y"),
        ("tables.exp = { x = [0, 1], y = [0, 1] }", "tables.exp: exp() is a function already"),
        (
            'kpis.k.equation = "h_pT(T, p)"',
            "kpis.k: h_pT() takes a pressure and then a temperature",
        ),
        ('kpis.k.equation = "h_pT(p, psat_T(T))"', "psat_T() is in bar, which is not a temp"),
        ('kpis.k.equation = "a * h_pT(1, -5)"', "h_pT(1 bar, -5 degC) lies outside IAPWS-IF97"),
        ('equations.e = "T = Tsat_p(p)"', "Write Tsat_p(...) + 273.15"),
        ('kpis.k.equation = "k + a"', 'the KPI "k" is not defined yet'),
        ('kpis.k.equation = "a < b"', "Write one side only"),
        ('kpis.k.equation = "der(V)"', "cannot hold der()"),
        ('kpis.a.equation = "b"', "kpis.a: is also a variable"),
        ('periods.d = { every = "1d", time_zone = "Europe/Berlim" }', 'mean "Europe/Berlin"?'),
        ('periods.d = { every = "1d", time_zone = "../x" }', "d.time_zone: unknown time zone"),
        ('periods.d = { every = "1d", start = "6am" }', 'Write it like "06:00"'),
        ('nodes.n = { in = ["a"], out = [], stock = "p" }', "p is in bar, which flows in m3/h"),
        ('nodes.n = { in = ["p"], out = [], stock = "V" }', "flows whose unit tells the time"),
        ('nodes.n = { in = ["a"], out = [], stock = "W" }', 'nodes.n: unknown name "W"'),
        ("sensors.c = { sigma = 1, totaliser = true }", "a totaliser needs a unit"),
        ('sensors.c = { sigma = 1, totaliser = true, variable = "V" }', "measures a rate"),
        ('sensors.c = { sigma = 1, totaliser = true, variable = "a", unit = "t" }', "different"),
        ("sensors.c = { sigma = 1, rollover = 100 }", "Add totaliser = true"),
    ],
)
def test_a_mistake_gets_its_place_and_remedy(text, words):
    with pytest.raises(InputError) as caught:
        plant(BASE + text)
    assert words in str(caught.value)


def test_kpis_that_double_each_other_are_refused_before_they_take_for_ever():
    chain = "".join(f'kpis.k{n + 1}.equation = "k{n} * k{n}"\n' for n in range(60))
    with pytest.raises(InputError, match="too long with its KPIs written out"):
        plant(BASE + 'kpis.k0.equation = "a"\n' + chain)
