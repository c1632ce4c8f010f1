"""The scheduled faults of sensors."""

import numpy as np

from rdr_sim.scenario import Fault, Names, Scenario
from rdr_sim.truth import TrueFault, Truths
from rdr_stream.plant.model import Plant

_ORDER = {"frozen": 1, "dead": 2, "bad": 2}
"""Errors add up first; a frozen sensor then holds their sum, and a dead one hides it."""


class Faults:
    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._sensors = plant.sensors
        tags = Names("sensor", (sensor.tag for sensor in plant.sensors))
        self._faults = [
            (number, fault, tags.find(fault.sensor, scenario.where("faults", number)))
            for number, fault in enumerate(scenario.faults)
            if fault.sensor is not None and fault.kind != "reset"
        ]
        self._faults.sort(key=lambda entry: _ORDER.get(entry[1].kind, 0))
        self._amounts: dict[int, float] = {}

    def spoil(self, block: Truths) -> None:
        """Apply the faults in force to each scan."""
        for number, fault, sensor in self._faults:
            rows = fault.rows(block.first, len(block))
            if not rows:
                continue
            if number not in self._amounts:
                self._amounts[number] = self._amount(fault, sensor, block, rows[0])
            sizes = _apply(fault, sensor, self._amounts[number], block, rows)
            if fault.kind != "outlier" and fault.kind != "reset":
                tag = self._sensors[sensor].tag
                for row, size in zip(rows, sizes, strict=True):
                    block.faults[row].append(TrueFault(fault.kind, tag, size, fault.start))

    def _amount(self, fault: Fault, sensor: int, block: Truths, row: int) -> float:
        """Fix a fault's size, or the value that a sensor freezes at, as it starts."""
        if fault.sigmas is not None:
            return fault.sigmas * float(block.sigmas[row, sensor])
        if fault.share is not None:
            return fault.share * float(block.values[row, self._sensors[sensor].variable])
        if fault.kind == "frozen" and self._sensors[sensor].totaliser:
            return 0.0
        return float(block.measured[row, sensor]) if fault.size is None else fault.size


def _apply(
    fault: Fault, sensor: int, amount: float, block: Truths, rows: range
) -> list[float] | list[None]:
    """Return the fault's size in each of its rows."""
    cells = slice(rows.start, rows.stop), sensor
    if fault.kind in _ORDER:
        block.measured[cells] = amount if fault.kind == "frozen" else np.nan
        block.outliers[cells] = False
        block.bad[cells] = fault.kind == "bad"
        return [None] * len(rows)
    ages = np.array(rows) + block.first - fault.start + 1
    amounts = amount * (ages if fault.kind == "drift" else np.ones(len(rows)))
    block.measured[cells] += amounts
    block.outliers[cells] |= fault.kind == "outlier"
    return amounts.tolist()
