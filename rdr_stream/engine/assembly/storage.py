"""Assembly's state as the named arrays of a snapshot, and back."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Codes, Floats, Ints, load_columns, store_columns
from rdr_stream.engine.assembly.queues import put
from rdr_stream.engine.assembly.state import FAR, NONE, OPEN, Memory, split
from rdr_stream.engine.clock import SECOND
from rdr_stream.jit import kernel

_CLOCK = "now origin step quiet ordinary run left landed closed checked start last_scan"
_TAGS = (
    "uttered level said latest stamp voided conflicts out heard interval silent excused "
    "previous pace ahead first seen run run_first suspect leaping voted lagging "
    "returned back offset offset_since steady"
)


def state(memory: Memory) -> dict[str, Any]:
    tags, nodes = _list_nodes(memory.buffer)
    waiting = store_columns(memory.nodes[nodes], ("time", "value", "state"))
    waiting["state"] = np.minimum(waiting["state"], 0)
    return {
        "clock": {name: memory.clock[name].item() for name in _CLOCK.split()},
        "tags": store_columns(memory.tags, _TAGS.split()),
        "readings": {"tag": tags, **waiting},
    }


def restore(memory: Memory, stored: dict[str, Any], moved: dict[int, int]) -> None:
    """Fill a new memory. The caller must then count the reporting tags, and survey the queues."""
    readings = stored["readings"]
    tags = np.array([moved.get(old, NONE) for old in readings["tag"].tolist()], np.int64)
    memory.reserve(len(tags))
    _queue(memory.buffer, tags, readings["time"], readings["value"], readings["state"])
    load_columns(stored["tags"], memory.tags, moved)
    clock = memory.clock
    for name, number in stored["clock"].items():
        clock[name] = number
    clock["step"] = clock["period"].item() or max(clock["step"].item(), SECOND)
    for flag in ("leaping", "voted", "lagging", "returned"):
        clock[flag] = memory.tags[flag].sum()


@kernel
def _list_nodes(memory: Codes) -> tuple[Ints, Ints]:
    """Return the tag and node of each reading that waits, and of each remembered lab result."""
    clocks, tags, nodes, _ = split(memory)
    clock = clocks[0]
    owners, places, count = np.empty(clock.used, np.int64), np.empty(clock.used, np.int64), 0
    for i in range(len(tags)):
        at = tags[i].oldest if tags[i].lab else tags[i].head
        while at != NONE:
            owners[count], places[count] = i, at
            at = nodes[at].after
            count += 1
    return owners[:count], places[:count]


@kernel
def _queue(memory: Codes, who: Ints, times: Ints, values: Floats, states: Ints) -> None:
    clocks, tags, nodes, _ = split(memory)
    clock = clocks[0]
    clock.earliest = FAR
    for k in range(len(who)):
        if who[k] != NONE:
            tag = tags[who[k]]
            put(clock, nodes, tag, times[k], values[k], min(states[k], OPEN))
            if states[k] >= 0:
                nodes[tag.head].state, tag.head = 0, NONE
                tag.kept += 1
