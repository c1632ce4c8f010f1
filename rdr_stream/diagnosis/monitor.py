"""One plant's diagnosis: its state, the order of its steps, and its snapshots."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Records, load_columns, store_columns
from rdr_stream.diagnosis import calibration, rounds
from rdr_stream.diagnosis.calibration import EPOCH, Calibration
from rdr_stream.diagnosis.causes import name_changes
from rdr_stream.diagnosis.limits import RECENT
from rdr_stream.diagnosis.standing import review
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.horizons import Horizons
from rdr_stream.estimation.sparse.blocks import cut_into_blocks
from rdr_stream.estimation.sparse.layout import Linearisation
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_BY_SENSOR = ("meters", "tracks", "repeats", "spikes", "histories", "samples")
_STORED = "rounds calm now reviewed samples spikes moves motion quiet noise"
_JUDGE, _CALIBRATE, _REVIEW = range(3)


class Monitor:
    def __init__(self, plant: Plant, line: Linearisation, horizons: Horizons) -> None:
        blocks = cut_into_blocks(line.layout, calibration.BLOCK)
        self.watch = Watch(plant, line, horizons, blocks.block)
        self.calibration = Calibration(blocks)
        self._nodes = [node.name for node in plant.nodes]
        self._take_given_lags()

    def _take_given_lags(self) -> None:
        given = ~np.isnan(self.watch.specs["lag"])
        self.watch.meters["lag"][given] = self.watch.specs["lag"][given]

    def state(self) -> dict[str, Any]:
        w, c = self.watch, self.calibration
        return {name: store_columns(getattr(w, name)) for name in (*_BY_SENSOR, "faults")} | {
            "plant": store_columns(w.plant, _STORED.split()),
            "nodes": self._nodes,
            "weights": w.weights,
            "calibration": {
                "sensors": store_columns(c.sensors), "blocks": store_columns(c.blocks),
                "normal": c.normal, "block": w.blocks,
            },
        }  # fmt: skip

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """Take what there is. A sensor with a horizon and nothing else goes on from that."""
        w, c, n = self.watch, self.calibration, len(self.watch.blocks)
        for name in _BY_SENSOR:
            load_columns(state.get(name, {}), getattr(w, name), moved)
        w.samples["carried"][~w.specs["lab"]] = 0.0  # The plant may have been edited.
        self._take_given_lags()
        load_columns(state.get("plant", {}), w.plant, {0: 0})
        stored = state.get("calibration")
        if (
            stored
            and moved == {i: i for i in range(n)}
            and np.array_equal(stored["block"], w.blocks)
        ):
            w.weights[:], c.normal[:] = state["weights"], stored["normal"]
            load_columns(stored["sensors"], c.sensors, moved)
            load_columns(stored["blocks"], c.blocks, {b: b for b in range(len(c.blocks))})
        else:
            c.sensors["means"][:, 0] = c.sensors["waiting"] = np.nan
        if "faults" in state:
            self._restore_faults(state["faults"], state["nodes"], moved)
        for i in np.flatnonzero(np.isinf(w.samples["time"]) & (w.counts > 0)).tolist():
            self._seed(i)

    def _seed(self, i: int) -> None:
        """Take a horizon for a steady one whose noise is the whole sigma, as published."""
        w = self.watch
        spec, sample, track, count = w.specs[i], w.samples[i], w.tracks[i], w.counts[i]
        if track.time > -np.inf:
            return
        level = np.median(w.horizons.reshape(len(w.counts), -1)[i, :count])
        sample.raw = sample.reading = sample.estimate = track.location = level
        sample.sigma = max(spec.floor, spec.share * abs(level - spec.zero))
        sample.noise = sample.spread = track.scale = sample.sigma**2
        track.samples, track.best, track.averaged = RECENT, 0, 1 / count
        track.forecasts[:] = level
        track.errors[:] = track.record[:] = track.scale * 2 / (2 - w.gains)

    def _restore_faults(
        self, stored: dict[str, Any], nodes: list[str], moved: dict[int, int]
    ) -> None:
        """A fault goes on among the suspects that are left, while its first one is."""
        faults, sensors = self.watch.faults, len(stored["first"]) - len(nodes)
        places = {name: len(self.watch.blocks) + k for k, name in enumerate(self._nodes)}
        causes = moved | {
            sensors + k: places[name] for k, name in enumerate(nodes) if name in places
        }
        load_columns(stored, faults, causes)
        for old, new in causes.items():
            first, following = stored["first"][old], stored["following"][old]
            while following >= 0 and following not in causes:
                following = stored["following"][following]
            faults["first"][new] = causes.get(first, -1)
            faults["following"][new] = causes.get(following, -1) if first in causes else -1


@kernel
def diagnose(w: Watch, c: Calibration, curved: bool) -> None:
    """Finish the round that `rounds.admit` began.

    A step factorises before it changes anything, so after `OutOfRoom` this may be called again.
    """
    plant: Records = w.plant[0]
    if plant.step == _JUDGE:
        rounds.reweigh(w, curved)
        rounds.judge(w)
        calibration.gather(w, c.sensors)
        name_changes(w)
        plant.step = _CALIBRATE
    if plant.step == _CALIBRATE:
        if plant.rounds % EPOCH == 0:
            calibration.calibrate(w, c)
        plant.step = _REVIEW
    if plant.due or plant.rounds % RECENT == 0:
        review(w)
        plant.reviewed = plant.now
    plant.step, plant.due = _JUDGE, False
