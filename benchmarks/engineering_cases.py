"""The three example plants with meters that err, and truths worked out without the product."""

import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from chemicals import iapws, vapor_pressure
from scipy.optimize import fsolve

from rdr_stream import Reading, Reconciler, Result
from rdr_stream.arrays import Floats
from rdr_stream.engine.reading import Readings
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant

EXAMPLES = Path(__file__).parents[1] / "examples"
START = 1_772_341_200.0
"""2026-03-01 at 06:00 in Berlin."""


def example_tables(name: str) -> dict[str, Any]:
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text("utf-8"))


@cache
def example(name: str) -> Plant:
    return compile_plant(example_tables(name))


def reconcile(plant: Plant, readings: Iterable[Reading]) -> list[Result]:
    reconciler = Reconciler(plant)
    return [r for reading in readings for r in reconciler.push(reading)] + reconciler.flush()


def in_one_block(plant: Plant, readings: Iterable[Reading]) -> list[Result]:
    """The same as `reconcile`, but quicker."""
    reconciler = Reconciler(plant)
    rows = ((reconciler.tags[r.tag], r.time, r.value, 0) for r in readings)
    block = Readings._make(map(np.array, zip(*rows, strict=True)))
    return [*reconciler.push_block(block), *reconciler.flush_block()]


def stated_sigmas(plant: Plant, levels: Floats) -> Floats:
    return np.array([max(s.sigma, s.share * abs(levels[s.variable])) for s in plant.sensors])


def _water(bar: float, celsius: float) -> float:
    tau = 1386 / (celsius + 273.15)
    return iapws.iapws97_R * 1.386 * iapws.iapws97_dG_dtau_region1(tau, bar / 165.3)


def _boils(bar: float) -> float:
    return vapor_pressure.Tsat_IAPWS(bar * 1e5) - 273.15


def _saturated(bar: float) -> tuple[float, float]:
    celsius = _boils(bar)
    at = 540 / (celsius + 273.15), bar / 10
    slope = iapws.iapws97_dG0_dtau_region2(*at) + iapws.iapws97_dGr_dtau_region2(*at)
    return _water(bar, celsius), iapws.iapws97_R * 0.54 * slope


def train_balances(x: Floats) -> Floats:
    """The steam cycle's seven balances, in kg/s, K and MW."""
    cond, b0, b1, b2, drains, feed, steam, blowdown, p0, p1, p2, p_feed, _, *rest = x.tolist()
    t_cond, t0, t1, t_feed = rest
    (w0, s0), (w1, s1), (w2, s2) = map(_saturated, (p0, p1, p2))
    h0, h1, h2 = (_water(p_feed + 1.01325, t) for t in (t0, t1, t_feed))
    bled = [0.03 * w + 0.97 * s for w, s in ((w0, s0), (w1, s1), (w2, s2))]
    return np.array(
        [
            cond + b0 + drains - feed,
            b1 + b2 - drains,
            feed - steam - blowdown,
            t0 - _boils(p0) - 1.4,
            (cond * _water(p0, t_cond) + b0 * bled[0] + drains * w1 - feed * w0) / 1000,
            (feed * (h1 - h0) - b1 * bled[1] - b2 * w2 + drains * w1) / 1000,
            (feed * (h2 - h1) - b2 * (bled[2] - w2)) / 1000,
        ]
    )


def thermal_power(x: Floats) -> float:
    water, steam = _saturated(x[12] + 1.01325)
    leaving = x[6] * (0.0025 * water + 0.9975 * steam) + x[7] * water
    return (leaving - x[5] * _water(x[11] + 1.01325, x[16])) / 1000


@cache
def train_truth() -> Floats:
    x = np.array([variable.guess for variable in example("steam-cycle").variables], float)
    free = [0, 1, 2, 3, 4, 6, 14]

    def misfit(values: Floats) -> Floats:
        x[free] = values
        return train_balances(x)

    x[free] = fsolve(misfit, x[free], xtol=1e-12)
    return x


def train_readings(seed: int, scans: int, noise: float = 0.2) -> list[Reading]:
    """Each meter's error is its sigma. All but `noise` of that stands."""
    plant, truth, rng = example("steam-cycle"), train_truth(), np.random.default_rng(seed)
    sigmas = stated_sigmas(plant, truth)
    errors = (1 - noise**2) ** 0.5 * rng.normal(size=len(sigmas))
    errors = sigmas * (errors + noise * rng.normal(size=(scans, len(sigmas))))
    return [
        Reading(s.tag, START + 10 * k, float((truth[s.variable] + error - s.offset) / s.scale))
        for k, row in enumerate(errors)
        for s, error in zip(plant.sensors, row, strict=True)
    ]


class Flotation(NamedTuple):
    readings: list[Reading]
    """In the order of their arrival."""
    recovery: Floats
    formula: Floats
    """The two-product formula on the latest assays that have arrived, at each scan."""


REGIMES = (
    "tails follow the ore", "tails drift alone", "flows move, grades rest",
    "grades move, flows rest", "the mass pull moves", "all rests",
)  # fmt: skip


def _ore(regime: str, drifts: Floats) -> tuple[Floats, ...]:
    """Return the feed, its grade, the recovery, the product's grade and the recycle."""
    feed, grade = 500 * np.exp(0.04 * drifts[0]), 1.15 * np.exp(0.1 * drifts[1])
    recovery, product, recycle = 87 + 1.5 * drifts[2], 25 + drifts[3], 30 * np.exp(0.05 * drifts[4])
    still = np.ones(len(feed))
    if regime == "tails drift alone":
        tails = 0.155 * np.exp(0.11 * drifts[2])
        recovery = 100 * product * (grade - tails) / (grade * (product - tails))
    elif regime == "flows move, grades rest":
        load = np.exp(0.12 * drifts[0])
        return 500 * load, 1.15 * still, 87 * still, 25 * still, 30 * load
    elif regime == "grades move, flows rest":
        return 500 * still, grade, recovery, grade * recovery / 4, 30 * still
    elif regime == "the mass pull moves":  # More concentrate recovers more, at a lower grade.
        return feed, 1.15 * still, 87 + 1.5 * drifts[3], 25 * np.exp(-0.1 * drifts[3]), recycle
    elif regime == "all rests":
        return 500 * still, 1.15 * still, 87 * still, 25 * still, 30 * still
    return feed, grade, recovery, product, recycle


def flotation(seed: int, days: int, regime: str = REGIMES[0]) -> Flotation:
    """What moves drifts over about a day. Assays are taken every 8 hours, and take 4."""
    plant, rng, scans = example("flotation"), np.random.default_rng(seed), days * 144
    drifts = np.empty((scans, 5))
    drifts[0] = rng.normal(size=5)
    for k in range(1, scans):
        drifts[k] = 0.993 * drifts[k - 1] + (1 - 0.993**2) ** 0.5 * rng.normal(size=5)
    feed, grade, recovery, product, recycle = _ore(regime, drifts.T)
    conc = feed * grade * recovery / 100 / product
    tail, rougher, returned = feed - conc, conc + recycle, np.full(scans, 2.0)
    shares = (conc * product + recycle * returned) / rougher, returned, product
    tails = (feed * grade - conc * product) / tail
    truth = np.array([feed, rougher, recycle, conc, tail, grade, *shares, tails]).T
    standing = 0.9 * rng.normal(size=len(plant.sensors))
    readings, formula, on_the_way = [], np.full(scans, np.nan), {}
    for k, row in enumerate(truth):
        for sensor, offset in zip(plant.sensors, standing, strict=True):
            error = rng.normal() if sensor.lab else offset + 0.43 * rng.normal()
            value = float(row[sensor.variable] * (1 + sensor.share * error))
            if not sensor.lab:
                readings.append(Reading(sensor.tag, START + 600 * k, value))
            elif k % 48 == 0:
                on_the_way[sensor.tag] = Reading(sensor.tag, START + 600 * k, value)
        if k % 48 == 24:
            readings += on_the_way.values()
            f, c, t = (on_the_way[f"LAB-{name}"].value for name in ("FEED", "CONC", "TAIL"))
            formula[k:] = 100 * c * (f - t) / (f * (c - t))
    return Flotation(readings, recovery, formula)


class Farm(NamedTuple):
    readings: list[Reading]
    true: dict[str, Floats]
    """Each counted flow's daily totals."""
    counted: dict[str, Floats]
    """The same as its counter has them, with rollovers and resets put right."""


def tank_farm(seed: int, days: int, leak: float = 0.0, tank: int = 1, batches: bool = True) -> Farm:
    """Counters have gain errors and count in tens of litres; one rolls over and one is reset. The
    pumps swap every 9 hours, and a stopped one's meter idles. `leak`, in m3/h, starts on day 2."""
    plant, rng, scans = example("tank-farm"), np.random.default_rng(seed), days * 288 + 1
    hours = np.arange(scans) / 12
    receipt = np.where(hours % 12 < 6, 80.0, 0.0) if batches else np.full(scans, 40.0)
    transfer = 40 + 4 * np.sin(hours / 1.3 + seed)
    dispatch = 40 + 8 * np.sin(hours / 0.9)
    leaks = np.outer(np.arange(2) == tank, leak * (hours > 24))
    gained = np.array([receipt - transfer, transfer - dispatch]) - leaks
    gained[:, 0] = 0
    stocks = np.array([[1866.0], [312.0]]) + np.cumsum(gained, axis=1) / 12
    duty = hours // 9 % 2 == 0
    columns = {
        "P-1A.RUN": 1.0 * duty,
        "P-1B.RUN": 1.0 * ~duty,
        "LI-1": 1000 * np.interp(stocks[0], [0, 610, 3750], [0, 2, 12]),
        "LI-2": 1000 * np.interp(stocks[1], [0, 76.5, 626], [0, 1, 8]),
        "FI-4A": np.where(duty, dispatch, 1.5),
        "FI-4B": np.where(duty, 1.5, dispatch),
    }
    for tag, sigma in {"LI-1": 1.02, "LI-2": 1.02, "FI-4A": 0.408, "FI-4B": 0.408}.items():
        columns[tag] = columns[tag] + sigma * (0.8 * rng.normal() + 0.6 * rng.normal(size=scans))
    true, counted = {}, {}
    for sensor, flow in zip(plant.sensors, (receipt, transfer, dispatch), strict=False):
        passed, name = np.cumsum(flow) / 12, plant.variables[sensor.variable].name
        counts = np.floor(100 * passed * (1 + sensor.share * rng.normal())) / 100
        true[name], counted[name] = np.diff(passed[::288]), np.diff(counts[::288])
        columns[sensor.tag] = counts
    columns["FQ-1"] = np.round((columns["FQ-1"] + 999_700) % 1e6, 2)
    columns["FQ-2"][:200] += 51_234
    columns["FQ-2"][200:] -= columns["FQ-2"][200]
    readings = [
        Reading(tag, START + 300 * k, round(float(column[k]), 3))
        for k in range(scans)
        for tag, column in columns.items()
    ]
    return Farm(readings, true, counted)
