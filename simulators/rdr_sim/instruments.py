"""The scheduled faults of sensors."""

import numpy as np

from rdr_sim.scenario import Fault, Names, Scenario
from rdr_sim.truth import TrueFault, Truth
from rdr_stream.plant.model import Plant

_ORDER = {"frozen": 1, "dead": 2, "bad": 2}
"""Errors add up first; a frozen sensor then holds their sum, and a dead one hides it."""


class Instruments:
    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._sensors = plant.sensors
        tags = Names("sensor", (sensor.tag for sensor in plant.sensors))
        self._faults = [
            (number, fault, tags.find(fault.sensor, scenario.where("faults", number)))
            for number, fault in enumerate(scenario.faults)
            if fault.sensor is not None
        ]
        self._faults.sort(key=lambda entry: _ORDER.get(entry[1].kind, 0))
        self._amounts: dict[int, float] = {}

    def spoil(self, truth: Truth) -> dict[int, str]:
        """Apply the faults in force to a scan. Return the sensors that are "dead" or "bad"."""
        out: dict[int, str] = {}
        for number, fault, sensor in self._faults:
            if not fault.covers(truth.scan):
                continue
            if truth.scan == fault.start:
                self._amounts[number] = self._amount(fault, sensor, truth)
            size = self._apply(fault, sensor, self._amounts[number], truth)
            if fault.kind in ("dead", "bad"):
                out[sensor] = fault.kind
            if fault.kind != "outlier":
                tag = self._sensors[sensor].tag
                truth.faults.append(TrueFault(fault.kind, tag, size, fault.start))
        return out

    def _amount(self, fault: Fault, sensor: int, truth: Truth) -> float:
        """Fix a fault's size, or the value that a sensor freezes at, as it starts."""
        if fault.sigmas is not None:
            return fault.sigmas * float(truth.sigmas[sensor])
        if fault.share is not None:
            return fault.share * float(truth.values[self._sensors[sensor].variable])
        return float(truth.measured[sensor]) if fault.size is None else fault.size

    def _apply(self, fault: Fault, sensor: int, amount: float, truth: Truth) -> float | None:
        if fault.kind in _ORDER:
            truth.measured[sensor] = amount if fault.kind == "frozen" else np.nan
            truth.outliers[sensor] = False
            return None
        if fault.kind == "drift":
            amount *= truth.scan - fault.start + 1
        truth.measured[sensor] += amount
        truth.outliers[sensor] |= fault.kind == "outlier"
        return amount
