"""The steam functions against the verification values of the IAPWS-IF97 release (2007)."""

import numpy as np
import pytest
from chemicals import vapor_pressure
from pytest import approx

from rdr_stream.plant.steam.functions import compute
from tests.support.engineering import plant

KELVIN = 273.15

# Tables 5, 15, 33 and 42: K, MPa, m3/kg, kJ/kg and kJ/(kg K).
STATES = [
    (300, 3, 0.100215168e-2, 0.115331273e3, 0.392294792),
    (300, 80, 0.971180894e-3, 0.184142828e3, 0.368563852),
    (500, 3, 0.120241800e-2, 0.975542239e3, 0.258041912e1),
    (300, 0.0035, 0.394913866e2, 0.254991145e4, 0.852238967e1),
    (700, 0.0035, 0.923015898e2, 0.333568375e4, 0.101749996e2),
    (700, 30, 0.542946619e-2, 0.263149474e4, 0.517540298e1),
    (650, 0.255837018e2, 1 / 500, 0.186343019e4, 0.405427273e1),
    (650, 0.222930643e2, 1 / 200, 0.237512401e4, 0.485438792e1),
    (750, 0.783095639e2, 1 / 500, 0.225868845e4, 0.446971906e1),
    (1500, 0.5, 0.138455090e1, 0.521976855e4, 0.965408875e1),
    (1500, 30, 0.230761299e-1, 0.516723514e4, 0.772970133e1),
    (2000, 30, 0.311385219e-1, 0.657122604e4, 0.853640523e1),
]


@pytest.mark.parametrize(("t", "p", "v", "h", "s"), STATES)
def test_a_state_and_its_inverses(t, p, v, h, s):
    p, t = 10 * p, t - KELVIN
    # Region 3's table gives density, and the pressure only to nine digits.
    digits = 5e-8 if v in (1 / 500, 1 / 200) else 5e-9
    found = 1 / compute("rho_pT", p, t), compute("h_pT", p, t), compute("s_pT", p, t)
    assert found == approx((v, h, s), rel=digits)
    assert compute("T_ph", p, h) == approx(t, abs=1e-5)
    assert compute("h_ps", p, s) == approx(h, rel=1e-7)


def test_the_saturation_line():
    # Tables 35 and 36.
    for t, p in [(300, 0.353658941e-2), (500, 0.263889776e1), (600, 0.123443146e2)]:
        assert compute("psat_T", t - KELVIN) == approx(10 * p, rel=5e-9)
    for p, t in [(0.1, 0.372755919e3), (1, 0.453035632e3), (10, 0.584149488e3)]:
        assert compute("Tsat_p", 10 * p) + KELVIN == approx(t, rel=5e-9)
    assert compute("Tsat_p", 220) + KELVIN == approx(vapor_pressure.Tsat_IAPWS(220e5), rel=1e-13)


@pytest.mark.parametrize("p", [0.05, 1, 70, 180, 218])
def test_wet_steam_lies_between_its_ends(p):
    boils = compute("Tsat_p", p)
    water, steam = (compute("h_pT", p, boils + side) for side in (-1e-9, 1e-9))
    h, s = compute("h_px", p, 0.3), compute("s_px", p, 0.3)
    assert h == approx(0.7 * water + 0.3 * steam, rel=1e-8)
    assert (compute("T_ph", p, h), compute("h_ps", p, s)) == approx((boils, h), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "point"),
    [
        *((f"{name}_pT(a, b)", at) for name in ("h", "s", "rho") for at in [(70, 220), (250, 385)]),
        ("h_pT(a, b)", (40, 450)),
        ("h_px(a, b)", (190, 0.4)),
        ("s_px(a, b)", (12, 0.9)),
        *(("h_ps(a, b)", at) for at in [(0.06, 6.6), (30, 7), (100, 2)]),
        *(("T_ph(a, b)", at) for at in [(10, 1500), (10, 3100)]),
        ("Tsat_p(a) + psat_T(b)", (20, 150)),
    ],
)
def test_the_solvers_get_the_slopes_of_the_values(call, point):
    text = f'sensors = {{ a.sigma = 1, b.sigma = 1 }}\nequations.e = "{call} = 0"'
    balances, x = plant(text).balances, np.array(point, float)
    slopes = balances.evaluate(x)[1].copy()
    for k, step in enumerate(np.diag(1e-6 * x)):
        up, down = (balances.evaluate(x + side * step)[0].item() for side in (1, -1))
        assert slopes[k] == approx((up - down) / (2 * step[k]), rel=1e-5, abs=1e-9)


def test_arguments_are_converted_from_their_units():
    text = """
    sensors = { p = { sigma = 1, unit = "psig" }, T = { sigma = 1, unit = "°F" } }
    equations.e = "h_pT(p, T) = 0"
    """
    psig, fahrenheit = 30e5 / 6894.757293168 - 14.695948775513, 500 * 1.8 - 459.67
    found = plant(text).balances.evaluate(np.array([psig, fahrenheit]))[0]
    assert found == approx([0.975542239e3], rel=5e-9)
