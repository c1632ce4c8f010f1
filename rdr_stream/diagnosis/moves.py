"""Horizons that follow the plant.

Each pass takes at most one sample a sensor, in three steps: `examine` compares the samples with
their predictions, `consensus` decides which departures are jumps, and `absorb` takes them in. On a
steady plant nothing jumps and no filter takes over, and the window is the published method's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, words
from rdr_stream.diagnosis import following
from rdr_stream.diagnosis.consensus import drop_contradicted, find_moves, vouch
from rdr_stream.diagnosis.tracks import LOOK, MOOD, TRACK
from rdr_stream.diagnosis.trends import FILTER, FILTERS, STEADY
from rdr_stream.diagnosis.zones import Zones
from rdr_stream.estimation.horizons import Horizons
from rdr_stream.estimation.interface import Projector, Window
from rdr_stream.plant.model import Plant

_PRESUMED_SAMPLES = 50
"""A new plant counts as clean, as if this many samples had shown it."""
_MOST_DROPS = 4
"""Rounds of dropping contradicted samples. Each takes the worst of every zone."""


class MoveFollower:
    def __init__(self, plant: Plant, horizons: Horizons, projector: Projector) -> None:
        n = len(plant.sensors)
        self._horizons, self._projector, self._zones = horizons, projector, Zones(plant)
        self._setups = np.zeros(n, following.SETUP)
        for name in ("floor", "share", "offset"):
            self._setups[name] = getattr(horizons.sigma_model, name)
        self._setups["capacity"] = horizons.capacity
        self.tracks = np.zeros(n, TRACK)
        self.tracks["model"] = STEADY
        self._filters = np.zeros((n, FILTERS), FILTER)
        self._looks, self._recalled = np.zeros(n, LOOK), np.zeros(n, LOOK)
        self._mood = np.array([(following.RAREST_OUTLIERS, _PRESUMED_SAMPLES, plant.horizon)], MOOD)
        self._calm, self._settling = self._mood["calm"], plant.horizon
        self._values, self._variance = np.zeros(n), np.zeros(n)
        self.window: Window = replace(
            horizons.window, samples=horizons.samples.copy(), count=horizons.count.copy()
        )
        self.newest: Floats = self.tracks["last"]
        self.sigma = self.window.sigma.copy()
        """Each sensor's own. The window's is wider where its location is in doubt."""
        self._pending = np.zeros(n)
        self.pending: Floats | None = None
        """How far each location may lie behind a move that is too new or too slow to follow."""

    @property
    def steady(self) -> bool:
        return bool(self._calm[0] >= self._settling)

    def take(self, sensors: Ints, times: Floats, values: Floats, live: Bools, out: Bools) -> Bools:
        """Enter a scan's samples; the sensors that are `out` have no say in what the others do.

        Returns which samples must not be called outliers: the plant has moved, and the
        scan's estimate is no measure of them.
        """
        horizons, zones, looks = self._horizons, self._zones, self._looks
        state = out, self._setups, self.tracks, self._filters, looks, self._mood
        first, spared = 0, np.zeros(len(sensors), bool)
        if not len(sensors):
            looks["support"] = 0.0  # `frame` reads it, and no snapshot holds the last scan's.
        while first < len(sensors):
            last, stirring, partial = following.examine(
                first, sensors, times, values, live, *state,
                horizons.count, self._values, self._variance,
            )  # fmt: skip
            if stirring:
                score, information = self._ask_balances(looks), self._projector.information
                vouch(
                    sensors[first:last], looks, self.tracks, score, information, spared[first:last]
                )
                if partial:
                    self._ask_with_earlier(live, out)
            following.absorb(
                *state, horizons.samples, horizons.count, zones.starts, zones.zones, zones.count
            )
            if last < len(sensors) and not self.steady:
                taken = sensors[first:last]
                believed = (looks["jumps"][taken] != 0) | (looks["departs"][taken] == 0)
                spared[first:last] |= believed & np.isin(taken, sensors[last:])
            first = last
        return spared

    def _ask_balances(self, looks: Records) -> Floats:
        """Mark the jumps in `looks`, and return the score of the samples that were not dropped."""
        projector, zones = self._projector, self._zones
        layout = zones.starts, zones.zones, zones.count
        projector.weigh(self._variance, self.window.open_nodes)
        for _ in range(_MOST_DROPS):
            score = projector.score(self._values)
            if not drop_contradicted(looks, *layout, score, projector.information, self._values):
                break
        find_moves(looks, self.tracks, *layout)
        return score

    def _ask_with_earlier(self, live: Bools, out: Bools) -> None:
        """Tags that report in turn show a move in turn. Their earlier samples may bear a new one
        out, but never count against it, for they may be from before the move."""
        looks, recalled = self._looks, self._recalled
        if following.recall(
            live, out, self._setups, self.tracks, looks, recalled, self._values, self._variance
        ):
            self._ask_balances(recalled)
            moved = (recalled["moves"] & looks["departs"]) != 0
            looks["jumps"][moved], looks["support"][moved] = True, recalled["support"][moved]

    def frame(self, live: Bools, doubt: Floats) -> Window:
        """Return the solver's window, with `doubt` sigmas squared added to each variance."""
        window = self.window
        waiting = following.frame(
            live, doubt, self._setups, self.tracks, self._filters, self._looks,
            self._horizons.samples, self._horizons.count, self.sigma, window.samples,
            window.count, window.sigma, window.location, window.weight, self._pending,
        )  # fmt: skip
        self.pending = self._pending if waiting else None
        return window

    def restart(self, sensor: int, value: float) -> None:
        """Start a repaired sensor's horizon again: what it holds was read during the fault."""
        self._horizons.count[sensor] = following.restart(
            self.tracks[sensor], self._filters[sensor], self._horizons.samples[sensor], value
        )

    def state(self) -> dict[str, Any]:
        return {
            "tracks": words(self.tracks),
            "filters": words(self._filters),
            "mood": words(self._mood),
        }

    def restore(self, state: dict[str, Any] | None, moved: dict[int, int]) -> None:
        """Without a state, as when diagnosis was off before, go on from the restored horizons."""
        if state is not None:
            copy_rows(state["tracks"], words(self.tracks), moved)
            copy_rows(state["filters"], words(self._filters), moved)
            words(self._mood)[:] = state["mood"]
            self.tracks["model"][self._horizons.capacity == 1] = STEADY
            return
        horizons = self._horizons
        for sensor in np.flatnonzero(horizons.count).tolist():
            row = horizons.samples[sensor, : horizons.count[sensor]]
            track = self.tracks[sensor]
            following.restart(track, self._filters[sensor], row.copy(), float(np.median(row)))
            track["inliers"] = len(row)
