"""Small plants, and readings for them, written out by hand."""

from rdr_stream import Reading
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import parse_time

T0 = 1_800_000_000.0
TRUE = {"A": 100.0, "B": 60.0, "C": 40.0}


def splitter(**tables):
    """A = B + C, each measured with a sigma of 1. Tables are merged into the plant file's."""
    table = {
        "name": "splitter",
        "sensors": {tag: {"sigma": 1} for tag in TRUE},
        "nodes": {"tee": {"in": ["A"], "out": ["B", "C"]}},
    }
    return compile_plant(table | {key: table.get(key, {}) | new for key, new in tables.items()})


def scan(second, **changes):
    """The splitter's true values at one time. A change of None leaves the tag out."""
    values = TRUE | changes
    return [Reading(tag, T0 + second, value) for tag, value in values.items() if value is not None]


def scans(seconds, **changes):
    return [reading for second in seconds for reading in scan(second, **changes)]


def push(reconciler, readings):
    return [result for reading in readings for result in reconciler.push(reading)]


def push_all(reconciler, readings):
    return push(reconciler, readings) + reconciler.flush()


def values(result):
    return {name: estimate.value for name, estimate in result.variables.items()}


def seconds(results):
    return [parse_time(result.time) - T0 for result in results]


def refused(reconciler):
    return {outcome: n for outcome, n in reconciler.counts.items() if n and outcome != "accepted"}
