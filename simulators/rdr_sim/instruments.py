"""The scheduled faults of sensors, and the habits of healthy ones."""

import math

import numpy as np

from rdr_sim.scenario import Fault, Habit, Names, Scenario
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
        self._habits = {
            tags.find(tag, scenario.where("sensors")): habit
            for tag, habit in scenario.sensors.items()
        }
        self._reported: dict[int, tuple[int, float]] = {}

    def spoil(self, truth: Truth) -> dict[int, str]:
        """Apply the faults in force to a scan. Return the sensors that are "dead" or "bad".

        One that has nothing to report in this scan counts as "dead".
        """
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
        for sensor, habit in self._habits.items():
            if sensor in out:
                self._reported.pop(sensor, None)
            elif not self._reports(habit, sensor, truth):
                truth.measured[sensor], truth.outliers[sensor], out[sensor] = np.nan, False, "dead"
        return out

    def _reports(self, habit: Habit, sensor: int, truth: Truth) -> bool:
        value = float(truth.measured[sensor])
        if abs(value) < (habit.zero_below or 0):
            value = 0.0
        if habit.resolution:
            value = round(value / habit.resolution) * habit.resolution
        truth.measured[sensor] = value
        if sensor in self._reported:
            scan, last = self._reported[sensor]
            by_exception = habit.deadband is not None
            due = truth.scan - scan >= (habit.every or (math.inf if by_exception else 1))
            if not (due or (by_exception and abs(value - last) > (habit.deadband or 0))):
                return False
        self._reported[sensor] = truth.scan, value
        return True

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
