"""A scan as one row of numbers: what a trend needs of its result."""

import numpy as np

from rdr_stream.arrays import Floats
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
