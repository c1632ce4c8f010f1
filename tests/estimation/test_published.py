"""Published solutions, to their printed digits."""

from dataclasses import replace

import numpy as np
import pytest

from rdr_sim.benchmarks import find_plant
from rdr_stream import Reading, Reconciler
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.estimation.interface import REDUNDANT, UNOBSERVABLE
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.load import compile_plant
from tests.support.windows import guesses, noisy_window, window_of

# VDI 2048, as the OpenModelica User's Guide quotes it: reading, ±, reconciled value, ±.
VDI = {
    "FDKEL": (46.241, 2.5, 44.696, 1.611),
    "FDKELL": (45.668, 2.5, 44.123, 1.611),
    "SPL": (44.575, 0.535, 44.643, 0.425),
    "SPLL": (44.319, 0.532, 44.386, 0.424),
    "V": (0.525, 0.105, 0.524, 0.105),
    "HK": (69.978, 0.854, 70.005, 0.615),
    "A7": (10.364, 0.168, 10.364, 0.133),
    "A6": (3.744, 0.058, 3.744, 0.057),
    "A5": (4.391, 0.058, 4.391, 0.057),
    "HDNK": (18.498, 0.205, 18.499, 0.137),
    "D": (2.092, 0.272, 2.092, 0.272),
}
# Swartz (1989): each sensor's reading.
HEN_READINGS = {
    "FA1": 1000, "FA3": 401.7, "FA6": 552.7, "FB1": 253.2, "FC1": 308.1, "FD2": 680.1,
    "TA1": 466.33, "TA3": 481.78, "TA4": 530.09, "TA5": 616.31, "TA7": 619.00, "TA8": 614.92,
    "TB1": 618.11, "TC1": 694.99, "TD1": 667.84, "TD2": 558.34,
}  # fmt: skip
# Each stream's flow and temperature, by IPOPT.
HEN_SOLUTION = {
    "A1": (963.6327, 466.3300), "A2": (963.6327, 481.9139), "A3": (407.8593, 481.9139),
    "A4": (407.8593, 530.0900), "A5": (407.8593, 615.5121), "A6": (555.7735, 481.9139),
    "A7": (555.7735, 617.7569), "A8": (963.6327, 616.8074), "B1": (253.2000, 618.1100),
    "B2": (253.2000, 543.9020), "B3": (253.2000, 486.5061), "C1": (308.1000, 694.9900),
    "C2": (308.1000, 594.8032), "D1": (689.4155, 668.0248), "D2": (689.4155, 558.1693),
}  # fmt: skip


def least_squares(name, starts):
    """Return a benchmark without its guesses, which are the answer."""
    plant = find_plant(name)
    variables = tuple(replace(v, guess=starts.get(v.name)) for v in plant.variables)
    return replace(plant, variables=variables, method="ls", horizon=1)


@pytest.mark.parametrize("diagnosis", [False, True])
def test_vdi_2048_through_the_reconciler(diagnosis):
    table = {
        "name": "vdi-2048",
        "estimator": {"method": "ls", "horizon": 1},
        "diagnosis": {"enabled": diagnosis},
        "variables": {"FD": {}},
        "sensors": {tag: {"sigma": row[1] / 1.96} for tag, row in VDI.items()},
        "equations": {
            "steam": "FD = FDKEL + FDKELL - 0.2 * V",
            "feedwater": "FD = SPL + SPLL - 0.6 * V",
            "condensate": "FD = HK + A7 + A6 + A5 + 0.4 * V",
            "drains": "HDNK = A7 + A6 + A5",
        },
        "correlations": [
            {"sensors": ["FDKEL", "FDKELL"], "r": 0.2},
            {"sensors": ["SPL", "SPLL"], "r": 0.39951},
        ],
    }
    reconciler = Reconciler(compile_plant(table))
    results = [r for tag, row in VDI.items() for r in reconciler.push(Reading(tag, 1e9, row[0]))]
    [result] = results + reconciler.flush()
    found = {n: (round(v.value, 3), round(1.96 * v.sigma, 3)) for n, v in result.variables.items()}
    assert found == {tag: row[2:] for tag, row in VDI.items()} | {"FD": (88.714, 0.613)}
    test = result.global_test
    assert (round(test.statistic, 3), test.dof, round(test.limit, 3)) == (2.537, 3, 7.815)


def test_pai_and_fisher():
    plant = least_squares("pai-fisher", {"u1": 8, "u2": 0.7, "u3": 1.8})
    found = SteadySolver(plant).solve(window_of(plant, [4.4, 5.5, 1.7, 1.6, 5.0]))
    expected = [4.512430, 5.581868, 1.925957, 1.455999, 4.854532, 11.070324, 0.614669, 2.050358]
    assert found.values.round(6).tolist() == expected


def test_heat_exchanger_network_without_any_guess():
    plant = least_squares("hen", {})
    window = window_of(plant, [HEN_READINGS[sensor.tag] for sensor in plant.sensors])
    found, names = SteadySolver(plant).solve(window), [v.name for v in plant.variables]
    values = dict(zip(names, found.values.round(4).tolist(), strict=True))
    assert {s: (values[f"F{s}"], values[f"T{s}"]) for s in HEN_SOLUTION} == HEN_SOLUTION
    assert round(found.statistic, 4) == 14.7966
    redundant = " ".join(np.array(names)[found.classes == REDUNDANT])
    assert redundant == "FA1 FA3 FA6 FD2 TA3 TA5 TA7 TA8 TD1 TD2"
    assert UNOBSERVABLE not in found.classes


@pytest.mark.parametrize(
    ("name", "published"), [("smn", 3.84), ("hen", 3.70), ("pai-fisher", 3.312)]
)
def test_derived_cutoff_is_the_papers(name, published):
    assert derive_cutoff(find_plant(name)) == pytest.approx(published, abs=0.05)


@pytest.mark.parametrize(
    ("name", "method", "horizon"),
    [
        ("smn", "sim", 10), ("smn", "som", 10), ("smn", "ls", 1), ("smn", "sim", 1),
        ("smn", "sim", 3), ("smn", "welsch", 10), ("hen", "sim", 10),
    ],
)  # fmt: skip
def test_on_clean_data_intervals_and_tests_keep_their_promises(name, method, horizon):
    plant = replace(find_plant(name), method=method, horizon=horizon, false_alarms=0.5)
    solver, truth, cutoff = SteadySolver(plant), guesses(plant), derive_cutoff(plant)
    measured, rng = [sensor.variable for sensor in plant.sensors], np.random.default_rng(0)
    covered, alarms, statistics = [], [], []
    for _ in range(1000):
        window = noisy_window(plant, truth, rng, 0, horizon)
        found = solver.solve(window)
        covered.append(np.abs(found.values - truth) <= 1.96 * found.sigmas)
        residuals = (window.samples - found.values[measured, None]) / window.sigma[:, None]
        alarms.append((np.abs(residuals) > cutoff).sum())
        statistics.append(found.statistic / found.dof)
    assert 0.93 <= np.mean(covered) <= 0.97
    assert np.mean(alarms) == pytest.approx(0.5, abs=0.1)
    assert np.mean(statistics) == pytest.approx(1, abs=0.08)
