"""Brings a late assay up to date by how far the filter has seen its variable move since."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.dynamic.seam import Answer, Scan
from rdr_stream.engine.past import Past
from rdr_stream.estimation.dynamic.structure import incidence
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.plant.model import Plant

_UNSEEN = 0.25
"""The share by which the equations may have moved a variable, while nothing showed where it was."""


class Assays:
    def __init__(self, plant: Plant) -> None:
        self._lab = np.array([sensor.lab for sensor in plant.sensors], bool)
        labs = [sensor for sensor in plant.sensors if sensor.lab]
        self._variables = [sensor.variable for sensor in labs]
        self._driven = (incidence(plant).sum(axis=0) > 0)[self._variables] if labs else False
        self._past = Past(3 * len(labs), max((sensor.stale_after for sensor in labs), default=0.0))
        self._latest = np.full(len(labs), math.nan)
        self._course = np.zeros((3, len(labs)))
        """Of each variable's steps, but for its own assays' steps: their sum, that of their
        squares, and how many it made while it was unknown."""

    def brought_up(self, scan: Scan, latest: Floats) -> tuple[Bools, Scan]:
        """Return which samples are kept, and the scan of those. An assay from before its sensor's
        `latest` sample is not."""
        lab = self._lab[scan.sensors]
        if not lab.any():
            return ~lab, scan
        values, blur, ranks = scan.values.copy(), scan.blur.copy(), np.cumsum(self._lab) - 1
        for a in (lab & (scan.times < scan.time)).nonzero()[0].tolist():
            since = np.nan_to_num(self._course - self._past.at(scan.times[a]).reshape(3, -1))
            moved, squares, blind = since[:, ranks[scan.sensors[a]]]
            squares = max(squares, 0.0) + (blind > 0) * (_UNSEEN * values[a]) ** 2
            values[a], blur[a] = values[a] + moved, math.sqrt(squares)
        kept = ~(lab & (scan.times < latest[scan.sensors]))
        return kept, scan.with_samples(*(x[kept] for x in (scan.sensors, scan.times, values, blur)))

    def note(self, scan: Scan, answer: Answer) -> None:
        if not self._variables or answer.values is None:
            return
        values = np.where(answer.classes == UNOBSERVABLE, math.nan, answer.values)[self._variables]
        sampled = np.isin(self._lab.nonzero()[0], scan.sensors)
        assayed = np.isin(self._variables, np.compress(sampled, self._variables))
        steps = np.nan_to_num(values - self._latest) * ~assayed
        terms = steps, steps**2, np.isnan(values) & self._driven
        self._latest, self._course = values, self._course + np.array(terms)
        self._past.note(scan.time, self._course.ravel())

    def state(self) -> dict[str, Any]:
        return {"past": self._past.state(), "latest": self._latest, "course": self._course}

    def restore(self, state: dict[str, Any] | None) -> None:
        if state and len(state["latest"]) == len(self._latest):
            self._past.restore(state["past"])
            self._latest, self._course = state["latest"], state["course"]
