"""Brings the state in an older snapshot up to the present format, one function a part."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import store_columns
from rdr_stream.diagnosis.frozen import REPEATS
from rdr_stream.diagnosis.limits import DECISIVE, RECENT
from rdr_stream.diagnosis.watch import BIAS, DRIFT, FAULT, LEAK
from rdr_stream.engine.assembly.state import HELD, OPEN
from rdr_stream.engine.clock import NEVER

State = dict[str, Any]


def migrate(state: State, number: int) -> State:
    if number < 2:
        state = state | {"assembler": _assembler(state), "roster": _roster(state)}
        if not state["dynamic"]:
            state["estimator"] = _steady(state["estimator"])
    # The later formats' other new fields start from their defaults.
    diagnosis = state["estimator"].get("diagnosis", {})
    if number < 3 and (meters := diagnosis.get("meters")):
        meters["shared"] = meters["baseline"]
    if number < 4 and "likely" in (book := diagnosis.get("faults", {})):
        # Each suspect was likely or not. Those of one fault now share its chance equally.
        fault, likely = book["first"] + 1, book["likely"].astype(float)
        book["likely"] = likely / np.maximum(np.bincount(fault, likely)[fault], 1)
    if number < 5:
        for part in state["estimator"].get("parts", ()):
            if "tags" in part:
                part["counts"] = part["tags"]["samples"]["held"]
                _tags(part["tags"])
        if "tracks" in diagnosis:
            _tags(diagnosis)
            plant, samples = diagnosis["plant"], diagnosis["samples"]
            samples["forecast"] = samples["reading"] - samples["jump"]
            for name in ("spikes", "moves"):  # They were counts, and are shares.
                plant[name] = plant[name] / (plant["samples"] + 1)
        if "faults" in diagnosis:
            diagnosis["faults"]["initial"] = np.abs(diagnosis["faults"]["initial"])
    return state


def _tags(tables: State) -> None:
    """Each tag keeps its best forecast and its lag. Its trend, in another unit, begins anew."""
    tracks, meters = tables["tracks"], tables["meters"]
    others = np.arange(tracks["forecasts"].shape[1]) != tracks["best"][:, None]
    tracks["losses"], tracks["trend"] = DECISIVE * others, 0.0 * tracks["trend"]
    meters["trail"] = meters["lag"]
    if "waits" in tracks:
        tables["repeats"]["waits"] = tracks["waits"]


def _steady(old: State) -> State:
    """The horizons, the faults in force and the runs of repeats go on. Format 1 had learned
    nothing of the meters' errors, so that begins from here."""
    kept = {name: old[name] for name in ("solver", "horizons", "seen", "warm")}
    if "faults" not in old:
        return kept | {"diagnosis": {}}
    watch = old["faults"]
    sensors, words = watch["sensors"], watch["frozen"]
    repeats, book = (
        REPEATS.repeat(sensors),
        FAULT.repeat(sensors + len(watch["nodes"])),
    )
    for name, column in {"reading": 0, "finest": 2, "usual": 3, "longest": 5, "since": 6}.items():
        repeats[name] = words.view(float)[:, column]
    repeats["changes"], repeats["run"] = words[:, 7], words[:, 8]
    for case in watch["cases"]:
        causes, first, size = case["causes"], case["causes"][0], case["size"]
        if case["kind"] == "frozen":
            repeats["frozen"][first], repeats["since"][first] = True, case["since"]
            continue
        book["first"][causes], book["following"][causes] = first, [*causes[1:], -1]
        kind = DRIFT if case["kind"] == "drift" else BIAS
        fields = {
            "kind": kind if first < sensors else LEAK, "certain": case["singled_out"],
            "since": case["since"], "amount": size, "initial": size, "estimates": size,
            "variance": case["variance"], "smallest": math.sqrt(case["variance"]),
            "age": RECENT, "usable": min(max(len(case["series"]), 1), RECENT),
        }  # fmt: skip
        for name, value in fields.items():
            book[name][first] = value
    tables = {"repeats": store_columns(repeats), "faults": store_columns(book)}
    return kept | {"diagnosis": tables | {"nodes": watch["nodes"]}}


def _roster(state: State) -> State:
    """Format 1 kept a table of 8-byte words: newest, heard, sampled, interval."""
    words = state["roster"]["entries"]
    times = {"sampled": words[:, 2], "fresh": words[:, 2], "interval": words[:, 3]}
    return {"newest": words.view(float)[:, 0], **times}


def _assembler(state: State) -> State:
    """Format 1 kept readings in dictionaries. It had no paces, so the roster's intervals serve."""
    old, roster = state["assembler"], _roster(state)
    clock, count = old["clock"], len(state["sensors"])
    rows = [(i, t, v, OPEN) for t, moment in old["moments"].items() for i, v in moment.items()]
    rows += [(i, t, v, OPEN) for t, i, v in old["carried"]]
    rows += [(i, t, v, HELD) for i, held in old["held"].items() for t, v in held]
    rows.sort(key=lambda row: row[:2])

    heard = state["roster"]["entries"][:, 1]
    scale, offset = np.array([identity[2:] for identity in state["sensors"]]).T
    said = (roster["newest"] - offset) / scale
    tags = {name: np.zeros(count, np.int64) for name in ("suspect", "lagging", "run", "run_first")}
    tags |= {name: np.full(count, NEVER) for name in ("ahead", "first")}
    tags |= {"heard": heard, "interval": roster["interval"], "pace": roster["interval"]}
    tags |= {"latest": heard.copy(), "stamp": roster["sampled"].copy()}
    tags["level"] = np.where(np.isfinite(said), said, math.nan)
    tags["said"] = np.full(count, math.nan)
    for i, time, value, held in rows:
        if held == OPEN and time >= tags["latest"][i]:
            tags["latest"][i], tags["said"][i] = time, value
            tags["stamp"][i] = time if math.isfinite(value) else tags["stamp"][i]
    tags["previous"] = tags["latest"]
    tags["suspect"][clock["suspects"]] = 1
    tags["lagging"][clock["behind"]] = 1
    for i, time in clock["ahead"].items():
        tags["ahead"][i] = tags["first"][i] = time
    for i, (first, length) in clock["run"].items():
        tags["first"][i], tags["run_first"][i], tags["run"][i] = first, first, length
    tags["leaping"] = tags["voted"] = (tags["ahead"] != NEVER) & (clock["now"] < 0)

    types = {"tag": np.int64, "time": np.int64, "value": float, "state": np.int64}
    return {
        "clock": {name: clock[name] for name in ("now", "quiet", "step")}
        | {name: old[name] for name in ("closed", "checked", "start", "last_scan")},
        "tags": tags,
        "readings": {
            name: np.array([row[k] for row in rows], dtype)
            for k, (name, dtype) in enumerate(types.items())
        },
    }
