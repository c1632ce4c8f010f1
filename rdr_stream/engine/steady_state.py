"""A steady plant's diagnosis in a snapshot."""

from typing import Any

import numpy as np

from rdr_stream.arrays import copy_rows, load_columns, store_columns
from rdr_stream.diagnosis.limits import RECENT
from rdr_stream.diagnosis.motion import SWITCH
from rdr_stream.diagnosis.tags import TABLES
from rdr_stream.diagnosis.watch import Watch

_STORED = "rounds", "calm", "now", "reviewed", "spikes", "moves", "quiet"


def state(w: Watch, nodes: list[str]) -> dict[str, Any]:
    tables = {name: store_columns(getattr(w, name)) for name in (*TABLES, "faults")}
    plant = store_columns(w.plant, _STORED)
    return tables | {"plant": plant, "nodes": nodes, "weights": w.weights}


def restore(w: Watch, nodes: list[str], stored: dict[str, Any], moved: dict[int, int]) -> None:
    """Take what there is, for a plant that may have been edited."""
    for name in TABLES:
        load_columns(stored.get(name, {}), getattr(w, name), moved)
    load_columns(stored.get("plant", {}), w.plant, {0: 0})
    if "weights" in stored:
        copy_rows(stored["weights"], w.weights, moved)
    w.samples.carried[~w.specs.lab] = 0.0
    given = ~np.isnan(w.specs.lag)
    w.meters.lag[given] = w.meters.trail[given] = w.specs.lag[given]
    if book := stored.get("faults"):  # One goes on among the suspects left, while its first is.
        places = {name: len(w.specs) + k for k, name in enumerate(nodes)}
        before = enumerate(stored["nodes"], len(book["first"]) - len(stored["nodes"]))
        causes = moved | {k: places[name] for k, name in before if name in places}
        load_columns(book, w.faults, causes)
        for old, new in causes.items():
            first, following = causes.get(book["first"][old], -1), book["following"][old]
            while following >= 0 and following not in causes:
                following = book["following"][following]
            w.faults.first[new] = first
            w.faults.following[new] = causes.get(following, -1) if first >= 0 else -1
    # A horizon and nothing else is taken for a steady one whose noise is the whole sigma.
    for i in np.flatnonzero(np.isinf(w.tracks.time) & (w.counts > 0)).tolist():
        spec, s, track = w.specs[i], w.samples[i], w.tracks[i]
        level = np.median(w.horizons.reshape(len(w.counts), -1)[i, : w.counts[i]])
        s.raw = s.reading = s.estimate = track.location = track.forecasts[:] = level
        s.sigma = max(spec.floor, spec.share * abs(level - spec.zero))
        s.noise = s.spread = track.scale = s.sigma**2
        track.samples, track.best, track.averaged = RECENT, 0, 1 / w.counts[i]
        track.losses[0], track.losses[1:] = 0, SWITCH
