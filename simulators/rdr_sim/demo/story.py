"""The demo's story. What the simulator did comes from the truth, and all else from the results."""

import math
from collections.abc import Generator, Iterable, Iterator
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from rdr_sim.demo.script import BIAS_SIGMAS, OUTLIER_RATE, OUTLIER_WIDTH, Script, moves_in_sigmas
from rdr_sim.fault_scoring import FaultScore, fault_naming
from rdr_sim.scoring import Score
from rdr_sim.truth import Truth
from rdr_stream.engine.result import Fault, Result
from rdr_stream.formats.files.tally import counted
from rdr_stream.plant.model import Plant, Sensor
from rdr_stream.web.rows import Z95

Scans = Iterable[tuple[Result, Truth]]

_MOST_NAMED = 5
_FOLLOWED = 2.0
"""A value has followed a move when it is within this many of its sensor's sigmas of the truth."""


class Line(NamedTuple):
    voice: Literal["heading", "simulator", "daemon"]
    text: str


class Gauge:
    """One sensor's numbers in words, to the digits that its sigma makes worth reading."""

    def __init__(self, plant: Plant, tag: str) -> None:
        self.tag = tag
        self.index = [sensor.tag for sensor in plant.sensors].index(tag)
        self._place = plant.sensors[self.index].variable
        self._variable = plant.variables[self._place]

    def true(self, truth: Truth) -> float:
        return float(truth.values[self._place])

    def error(self, result: Result, truth: Truth) -> float:
        """Return how far the reconciled value is from the truth, in sigmas."""
        value = result.variables[self._variable.name].value
        return (
            math.inf if value is None else abs(value - self.true(truth)) / truth.sigmas[self.index]
        )

    def amount(self, value: float, truth: Truth) -> str:
        return f"{self._digits(value, truth)} {self._variable.unit or ''}".rstrip()

    def verdict(self, result: Result, truth: Truth) -> str:
        estimate = result.variables[self._variable.name]
        if estimate.value is None or estimate.sigma is None:
            return "there is no reconciled value"
        return (
            f"the reconciled value is {self._digits(estimate.value, truth)} ± "
            f"{self.amount(Z95 * estimate.sigma, truth)} (truth: "
            f"{self._digits(self.true(truth), truth)})"
        )

    def _digits(self, value: float, truth: Truth) -> str:
        decimals = max(0, 1 - math.floor(math.log10(truth.sigmas[self.index] / 3)))
        return f"{value:.{decimals}f}"


def tell(script: Script, scans: Scans) -> Iterator[Line]:
    """Yield each line as soon as the scan that it speaks of has come."""
    plant, scans = script.plant, iter(scans)
    yield Line("heading", "1. Outliers")
    before = yield from _outliers(plant, islice(scans, script.load_at))
    yield Line("heading", "2. A load change")
    yield from _load_change(plant, before, islice(scans, script.bias_at - script.load_at))
    if script.biased is None or script.dead is None:
        yield Line("heading", "3. No more to show")
        yield Line(
            "daemon", "No sensor is checked by another, so a failed one cannot be made good."
        )
        return
    yield Line("heading", "3. A bias")
    yield from _bias(plant, script.biased, islice(scans, script.dead_at - script.bias_at))
    yield Line("heading", "4. A dead sensor")
    yield from _dead_sensor(plant, script.dead, islice(scans, script.scans - script.dead_at))


def _outliers(plant: Plant, scans: Scans) -> Generator[Line, None, Truth]:
    yield Line(
        "simulator",
        "The meters have standing errors and lags, as real ones do, and one sample in "
        f"{1 / OUTLIER_RATE:.0f} has {OUTLIER_WIDTH} times the stated error.",
    )
    flagged = 0
    example: Line | None = None
    for result, truth in scans:
        flagged += len(result.outliers)
        if result.outliers and example is None and truth.scan >= plant.horizon:
            outlier = max(result.outliers, key=lambda each: abs(each.residual))
            gauge = Gauge(plant, outlier.tag)
            reading = f"{outlier.tag} reads {gauge.amount(outlier.value, truth)}"
            example = Line("daemon", f"{reading}: flagged; {gauge.verdict(result, truth)}.")
            yield example
    yield Line("daemon", f"{counted(flagged, 'sample')} flagged in {truth.scan + 1} scans.")
    return truth


def _load_change(plant: Plant, before: Truth, scans: Scans) -> Iterator[Line]:
    gauge, followed = None, False
    for waited, (result, truth) in enumerate(scans):
        if waited == 0:
            gauge = _moved_most(plant, before, truth)
            yield _load_line(gauge, before, truth)
        if gauge and not followed and (followed := gauge.error(result, truth) <= _FOLLOWED):
            yield Line("daemon", f"Followed {_after(waited)}: {gauge.verdict(result, truth)}.")
    if gauge and not followed:
        yield Line("daemon", f"Not followed: {gauge.verdict(result, truth)}.")


def _moved_most(plant: Plant, before: Truth, after: Truth) -> Gauge | None:
    """Return the sensor that moved most in sigmas and, among equals, in its own unit."""
    in_sigmas = np.round(moves_in_sigmas(plant, before, after))
    index = np.lexsort([before.sigmas, in_sigmas])[-1]
    return Gauge(plant, plant.sensors[index].tag) if in_sigmas[index] > _FOLLOWED else None


def _load_line(gauge: Gauge | None, before: Truth, after: Truth) -> Line:
    if gauge is None:
        return Line(
            "simulator", "This plant has no room for a step that stands out from the noise."
        )
    old, new = (gauge.amount(gauge.true(truth), before) for truth in (before, after))
    return Line("simulator", f"The plant really moves: {gauge.tag} goes from {old} to {new}.")


def _bias(plant: Plant, sensor: Sensor, scans: Scans) -> Iterator[Line]:
    gauge, named = Gauge(plant, sensor.tag), False
    for waited, (result, truth) in enumerate(scans):
        if waited == 0:
            size = gauge.amount(truth.faults[0].size or 0.0, truth)
            yield Line(
                "simulator", f"{sensor.tag} starts to read {size} high ({BIAS_SIGMAS} sigma)."
            )
        fault = fault_naming(result.faults, sensor.tag)
        if fault and not named:
            named = True
            yield Line("daemon", f"Named {_after(waited)}: {_in_words(plant, fault, truth)}.")
    if not named:
        cause = "" if plant.diagnosis else " The plant file turns diagnosis off."
        yield Line("daemon", f"The bias was not named.{cause}")
    reading = gauge.amount(truth.measured[gauge.index], truth)
    yield Line("daemon", f"{sensor.tag} now reads {reading}; {gauge.verdict(result, truth)}.")


def _dead_sensor(plant: Plant, sensor: Sensor, scans: Scans) -> Iterator[Line]:
    gauge, noticed = Gauge(plant, sensor.tag), False
    yield Line("simulator", f"{sensor.tag} stops reporting.")
    for waited, scan in enumerate(scans):
        result, truth = scan
        if not noticed and (noticed := result.sensors[sensor.tag].state == "stale"):
            yield Line("daemon", f"Marked stale {_after(waited)}.")
    yield Line("daemon", f"Without {sensor.tag}, {gauge.verdict(result, truth)}.")


def _in_words(plant: Plant, fault: Fault, truth: Truth) -> str:
    first, *others = fault.suspects
    other_sort = "a bias on" if fault.kind == "leak" else "a leak at"
    others += [f"{other_sort} {name}" for name in fault.alternatives]
    if len(others) > _MOST_NAMED:
        others[_MOST_NAMED:] = [f"and {len(others) - _MOST_NAMED} more"]
    words = f"{fault.kind} {'at node' if fault.kind == 'leak' else 'on'} {first}"
    if fault.size is not None and fault.kind != "leak":
        size = Gauge(plant, first).amount(abs(fault.size), truth)
        words += f", {size} {'high' if fault.size > 0 else 'low'}"
    return words + (f"; the balances cannot tell it from {', '.join(others)}" if others else "")


def closing_figures(score: Score) -> list[tuple[str, str]]:
    """Return the run's score as labels and values."""
    figures = [
        (label, "none" if mse is None else f"{math.sqrt(mse):.2f} sigma RMS")
        for label, mse in [("Raw error", score.raw_mse), ("Reconciled error", score.mse)]
    ]
    if score.coverage is not None:
        figures.append(("95% intervals", f"held the truth {score.coverage:.0%} of the time"))
    flagged = f"{score.outliers_flagged:,} of the {score.outliers:,} noisy samples"
    good = counted(score.good_samples_flagged, "good one")
    figures.append(("Outliers flagged", f"{flagged}, and {good}"))
    caught = sum(fault.named_after is not None for fault in score.faults)
    figures.append(("Faults caught", f"{caught} of {len(score.faults)}"))
    figures += [("", _fault_score(fault)) for fault in score.faults]
    figures.append(("False faults", str(score.false_faults)))
    if score.failed_scans:
        figures.append(("Scans with no solution", str(score.failed_scans)))
    return figures


def _fault_score(fault: FaultScore) -> str:
    what = f"{fault.kind} {'on' if fault.kind == 'bias' else 'sensor'} {fault.name}"
    if fault.named_after is None:
        return f"{what}: missed"
    caught = f"{what}: caught {_after(fault.named_after)}"
    if fault.size is None or fault.true_size is None:
        return caught
    return f"{caught}, sized {_rounded(fault.size)} (truth: {_rounded(fault.true_size)})"


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"


def _after(scans: int) -> str:
    return f"after {counted(scans, 'scan')}" if scans else "at once"
