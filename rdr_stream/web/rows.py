"""A result as one row of numbers: what a trend needs, in a tenth of the result's memory."""

import math
from array import array
from struct import Struct
from struct import error as PackError

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.engine.result import Result
from rdr_stream.engine.results import Results
from rdr_stream.plant.model import Plant

Z95 = 1.959964
"""Half the width of a 95% interval, in sigmas."""


class RowLayout:
    """Where each number lies in a row. NaN stands for null, and for "no outlier".

    Results list their sensors and variables in the plant's order, and so do rows.
    """

    def __init__(self, plant: Plant) -> None:
        sensors, variables = len(plant.sensors), len(plant.variables)
        self.measured = slice(0, sensors)
        self.value = slice(sensors, sensors + variables)
        self.sigma = slice(self.value.stop, self.value.stop + variables)
        self.outlier = slice(self.sigma.stop, self.sigma.stop + sensors)
        self.kpi = slice(self.outlier.stop, self.outlier.stop + len(plant.kpis))
        self.kpi_sigma = slice(self.kpi.stop, self.kpi.stop + len(plant.kpis))
        self.width: int = self.kpi_sigma.stop
        self.sensor_index = {sensor.tag: index for index, sensor in enumerate(plant.sensors)}
        self._pack = Struct(f"{self.sigma.stop}d").pack_into
        self._blank = array("d", [math.nan]) * self.width

    def rows(self, results: Results, first: int = 0) -> Floats:
        """Return a row a scan, from `first` on. Of a sensor's outliers it has the farthest."""
        rows = np.empty((len(results) - first, self.width))
        rows[:, self.measured] = results.measured[first:]
        rows[:, self.value] = results.values[first:]
        rows[:, self.sigma] = results.sigmas[first:]
        rows[:, self.outlier.start :] = np.nan
        if kpis := results.kpis:
            rows[:, self.kpi], rows[:, self.kpi_sigma] = kpis.values[first:], kpis.sigmas[first:]
        starts = results.outlier_start[first:]
        if starts[-1] > starts[0]:
            order = np.argsort(np.abs(results.outlier_residuals[starts[0] :]), kind="stable")
            scans = np.repeat(np.arange(len(rows)), np.diff(starts))[order]
            sensors = results.outlier_sensors[starts[0] + order]
            rows[scans, self.outlier.start + sensors] = results.outlier_values[starts[0] + order]
        return rows

    def row(self, result: Result) -> array:
        """Return the result's numbers. Of a sensor's outliers in one scan it keeps the farthest."""
        estimates = result.variables.values()
        numbers = [sensor.measured for sensor in result.sensors.values()]
        numbers += [estimate.value for estimate in estimates]
        numbers += [estimate.sigma for estimate in estimates]
        row = self._blank[:]
        try:
            self._pack(row, 0, *numbers)
        except PackError:
            # Nulls are rare, and looking for them first would double the cost of a row.
            self._pack(row, 0, *[math.nan if number is None else number for number in numbers])
        for index, kpi in enumerate(result.kpis.values()):
            for part, number in ((self.kpi, kpi.value), (self.kpi_sigma, kpi.sigma)):
                row[part.start + index] = math.nan if number is None else number
        if result.outliers:
            for outlier in sorted(result.outliers, key=lambda outlier: abs(outlier.residual)):
                row[self.outlier.start + self.sensor_index[outlier.tag]] = outlier.value
        return row
