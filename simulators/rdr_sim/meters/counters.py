"""Totalisers: each adds up what its meter makes of the rate."""

import numpy as np

from rdr_sim.meters.habits import Habit
from rdr_sim.scenario import Scenario
from rdr_sim.truth import Truths
from rdr_stream.arrays import Bools, Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant


class Counters:
    def __init__(
        self, plant: Plant, scenario: Scenario, habits: list[Habit], period: float
    ) -> None:
        self._columns = np.flatnonzero([sensor.totaliser for sensor in plant.sensors])
        sensors = [plant.sensors[column] for column in self._columns]
        self._variables = [sensor.variable for sensor in sensors]
        self._per_rate = np.array([period / sensor.scale for sensor in sensors])
        self._rollovers = np.array([sensor.rollover or np.inf for sensor in sensors])
        self._counts = np.array([habits[column].count for column in self._columns])
        # A dynamic plant's flows hold from a scan to the next, which is the first to count them.
        self._late = plant.dynamics is not None
        self._held: tuple[Floats, Bools] | None = None
        places = {sensor.tag: place for place, sensor in enumerate(sensors)}
        self._resets: dict[int, list[int]] = {}
        for number, fault in enumerate(scenario.faults):
            if fault.kind == "reset" and fault.sensor not in places:
                raise InputError(
                    f"{scenario.where('faults', number)}: only a totaliser can be reset. Name one."
                )
            if fault.kind == "reset":
                self._resets.setdefault(fault.start, []).append(places[str(fault.sensor)])

    def __len__(self) -> int:
        return len(self._columns)

    def count(self, block: Truths) -> None:
        """Fill in the block's counts. A counter goes on while it is not heard, and never back."""
        if not len(self._columns):
            return
        rates = block.measured[:, self._columns]
        rates = np.where(np.isnan(rates), block.values[:, self._variables], rates)
        if self._late:
            rates = self._one_scan_late(block, rates)
        for row, steps in enumerate(np.maximum(rates, 0.0) * self._per_rate):
            self._counts = (self._counts + steps) % self._rollovers
            self._counts[self._resets.get(block.first + row, [])] = 0.0
            block.counts[row] = self._counts

    def _one_scan_late(self, block: Truths, rates: Floats) -> Floats:
        """Return the rates that each scan counts, and make them its samples."""
        columns, first = self._columns, self._held is None
        rate, wild = self._held or (rates[0], np.zeros(len(columns), bool))
        rates, outliers = np.vstack([rate, rates]), np.vstack([wild, block.outliers[:, columns]])
        self._held, heard = (rates[-1].copy(), outliers[-1]), ~np.isnan(block.measured[:, columns])
        block.measured[:, columns] = np.where(heard, rates[:-1], np.nan)
        block.outliers[:, columns] = heard & outliers[:-1]
        rates[0] *= not first
        return rates[:-1]
