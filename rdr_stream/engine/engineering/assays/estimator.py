"""Tells a steady estimator, before each scan, how far each assay has moved and how surely."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Floats, Records, load_columns, records, store_columns
from rdr_stream.diagnosis.limits import GATE, RECENT
from rdr_stream.engine.engineering.assays.splits import Splits
from rdr_stream.engine.estimator import Estimates, Habits, Scans
from rdr_stream.engine.past import Past
from rdr_stream.engine.restarts import cut, join
from rdr_stream.engine.steady import SteadyEstimator
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant

_FIRST_WALK, _FIRST_STEPS = 2.0**2, 2
"""Until its steps show otherwise, a quantity moves by two sigmas from one assay to the next: one
that moved less would be assayed less often. That counts for so many steps."""
_FIRST_INTERVAL = 3600.0
"""In seconds: the least that is taken to lie between assays, until there have been two."""
_FOLLOWS = 0.3
"""A share is expected to make all of the change that the flows imply, give or take this much."""


def _new_labs(count: int, meters: int) -> Records:
    return records(
        count,
        time=-np.inf,  # Of its latest sample,
        value=np.nan,
        flows=np.full(meters, np.nan),  # and what the flow meters read then.
        steps=0.0,  # These are sums over its steps, which fade.
        spans=0.0,
        squares=0.0,  # In sigmas, less what the assays' errors add.
        implied=0.0,  # The squares of the changes that the flows implied, in deviations of a step,
        missed=0.0,  # and their products with what the steps fell short of them.
    )


class Assaying:
    def __init__(self, plant: Plant, estimator: SteadyEstimator) -> None:
        self._plant, self._estimator, self._sigmas = plant, estimator, SigmaModel(plant)
        self._sensors = np.flatnonzero([sensor.lab for sensor in plant.sensors])
        self._rank = {sensor: k for k, sensor in enumerate(self._sensors.tolist())}
        self._variables = np.array([plant.sensors[i].variable for i in self._sensors])
        self._splits = Splits(plant) if any(node.components for node in plant.nodes) else None
        self._meters = self._splits.meters if self._splits else self._sensors[:0]
        self._labs = np.asarray(_new_labs(len(self._sensors), len(self._meters)))
        self._log = Past(len(self._meters), max(sensor.stale_after for sensor in plant.sensors))
        self._values = np.full(len(plant.variables), math.nan)

    def estimate(self, scans: Scans) -> Estimates:
        count = len(scans.time)
        found = [self._estimate(cut(scans, s, s + 1)) for s in range(count)]
        return found[0] if count == 1 else join(found, list(range(count)))

    def _estimate(self, scan: Scans) -> Estimates:
        labs, time = self._labs, scan.time.item()
        for a in np.isin(scan.sensors, self._sensors).nonzero()[0].tolist():
            self._take(self._rank[scan.sensors[a]], scan.times[a], scan.values[a])
        ages = np.where(np.isfinite(labs["time"]), np.maximum(time - labs["time"], 0.0), 0.0)
        implied, flows = np.zeros(len(labs)), self._log.at(time)
        for then in np.unique(labs["time"][ages > 0]):
            own = labs["time"] == then
            implied[own] = self._implied(labs["flows"][own.argmax()], flows)[own]
        doubt = 1 / (_FOLLOWS**-2 + labs["implied"])
        follows = np.clip(1 - doubt * labs["missed"], 0.0, 1.0)
        faded = self._walks(ages) * self._errors() ** 2 + doubt * implied**2
        self._estimator.carry(self._sensors, follows * implied, faded)
        found = self._estimator.estimate(scan)
        if self._splits and not found.failures:
            self._values = found.values[0].copy()
            flows = np.where(scan.live, found.locations - np.nan_to_num(found.offsets), math.nan)
            self._log.note(time, flows[0, self._meters])
        return found

    def _take(self, k: int, time: float, value: float) -> None:
        """Learn from the step to an assay. A correction of the last one makes none."""
        lab, flows = self._labs[k], self._log.at(time)
        if time < lab["time"]:
            return
        if time > lab["time"] > -math.inf:
            span, step, before = time - lab["time"], value - lab["value"], self._errors()[k]
            implied = self._implied(lab["flows"], flows)[k]
            usual = 2 + self._walks(np.full(len(self._labs), span))[k]
            lab["value"] = value
            variance = (before**2 + self._errors()[k] ** 2) / 2
            # One wild assay must not pass for a restless ore.
            square = min(step**2 / variance, GATE**2 * usual)
            weight = implied / (usual * variance)
            sums = 1, span, square - 2, weight * implied, weight * (implied - step)
            for name, term in zip(lab.dtype.names[3:], sums, strict=True):
                lab[name] = (1 - 1 / RECENT) * lab[name] + term
        lab["time"], lab["value"], lab["flows"] = time, value, flows

    def _errors(self) -> Floats:
        """Return the sigma of each lab's latest assay."""
        levels = np.zeros(len(self._plant.sensors))
        levels[self._sensors] = np.nan_to_num(self._labs["value"])
        return self._sigmas.at(levels)[self._sensors]

    def _walks(self, ages: Floats) -> Floats:
        """Return the variance, in sigmas, by which each quantity moves in so many seconds."""
        labs, steps = self._labs, self._labs["steps"] + _FIRST_STEPS
        walks = (labs["squares"] + _FIRST_STEPS * _FIRST_WALK) / steps
        first = np.maximum(ages, _FIRST_INTERVAL)
        intervals = np.divide(labs["spans"], labs["steps"], out=first, where=labs["steps"] > 0)
        # The assays' own errors hide a walk below this.
        return np.maximum(walks, 2 / np.sqrt(steps)) * ages / intervals

    def _implied(self, before: Floats, after: Floats) -> Floats:
        """Return how far each latest assay would move, as the flow meters go from one to other."""
        assays = self._labs["value"]
        if not self._splits:
            return np.zeros(len(assays))
        levels, walks = np.zeros(len(self._plant.sensors)), np.ones(len(self._values))
        levels[self._meters] = least = np.minimum(before, after)
        with np.errstate(all="ignore"):
            changes = np.where(least > 0, np.log(after / before), math.nan)
            errors = self._sigmas.at(levels)[self._meters] / least
            hourly = self._walks(np.full(len(assays), _FIRST_INTERVAL))
            walks[self._variables] = np.fmin(hourly * (self._errors() / assays) ** 2, 1.0)
        found = self._splits.implied(self._values, changes, errors, walks)
        return np.nan_to_num(assays * np.expm1(found[self._variables]))

    def habits(self) -> Habits | None:
        return self._estimator.habits()

    def state(self) -> dict[str, Any]:
        own = {
            "sensors": self._sensors, "labs": store_columns(self._labs), "meters": self._meters,
            "log": self._log.state(), "values": self._values,
        }  # fmt: skip
        return self._estimator.state() | {"assays": own}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """What was learned of a lab outlasts an edit. The flows' past does if their meters do."""
        self._estimator.restore(state, moved)
        if "assays" not in state:  # Such a snapshot has the latest assays only among the samples.
            if samples := state["diagnosis"].get("samples"):
                own = {old: self._rank[new] for old, new in moved.items() if new in self._rank}
                load_columns({"time": samples["time"], "value": samples["raw"]}, self._labs, own)
            return
        stored, columns = state["assays"], dict(state["assays"]["labs"])
        places = [self._rank.get(moved.get(old, -1)) for old in stored["sensors"].tolist()]
        meters = [moved.get(old) for old in stored["meters"].tolist()]
        if meters == self._meters.tolist() and len(stored["values"]) == len(self._values):
            self._log.restore(stored["log"])
            self._values = stored["values"]
        else:
            del columns["flows"]
        load_columns(columns, self._labs, {k: at for k, at in enumerate(places) if at is not None})
