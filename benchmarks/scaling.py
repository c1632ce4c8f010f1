"""How the cost of a plant grows with its size: 100, 1,000 and 10,000 sensors.

A plant is a site of process units. Each unit is a chain of 20 nodes with bypasses, recycles and
draws, and passes its product to one of the next few units, so that all the balances are linked. One
flow in seven is unmeasured. Sigmas are 2% of the level, which makes every scan a new factorisation.

Readings go through `Reconciler.push` with diagnosis on, and one in a hundred is an outlier. Each
size runs in a process of its own, whose peak resident memory is reported. Loading is from the plant
file to a reconciler that is ready. Losing a sensor is the whole scan in which it reads bad. The
times are CPU times: the least of several for loading, and the median for scans. The sizes take
three turns each, and the best counts. The estimates are checked to be nearer the truth than the
readings, and their intervals to cover it.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, best_times, show
from rdr_stream import Reading, Reconciler, load_plant

_SIZES = 100, 1_000, 10_000
_UNIT, _TURNS = 20, 3
_WARM_UP, _SCANS, _LOSSES = 60, 60, 9


def site(sensors: int) -> tuple[str, dict[str, float]]:
    """Return a plant file, and the true value of each of its sensors."""
    rng, nodes = np.random.default_rng(0), int(sensors * 0.53)
    inflow, streams = np.zeros(nodes), []
    for node in range(nodes):
        first = node - node % _UNIT
        last = min(first + _UNIT, nodes) - 1
        if node == first:
            streams.append([-1, node, 100.0])
            inflow[node] += 100
        onward = first + _UNIT * rng.integers(1, 6) + rng.integers(_UNIT)
        ahead = node + 1 if node < last else onward if onward < nodes else -1
        side = node + rng.integers(2, 6)
        share = rng.uniform(0.05, 0.3)
        for sink, part in ((ahead, 1 - share), (side if side <= last else -1, share)):
            streams.append([node, sink, inflow[node] * part])
            if sink >= 0:
                inflow[sink] += inflow[node] * part
        if node % 7 == 6 and node > first:
            recycle = 0.2 * inflow[node]
            next(s for s in reversed(streams) if s[:2] == [node - 1, node])[2] += recycle
            streams.append([node, node - 1, recycle])
    measured = np.sort(rng.permutation(len(streams))[:sensors])
    sides: list[tuple[list[str], list[str]]] = [([], []) for _ in range(nodes + 1)]
    for number, (source, sink, _) in enumerate(streams):
        sides[sink][0].append(f"F{number}")
        sides[source][1].append(f"F{number}")
    lines = ['name = "site"', "[scan]", 'period = "1s"', 'grace = "0s"', "[variables]"]
    lines += [f"F{number} = {{ min = 0 }}" for number in range(len(streams))]
    lines += ["[sensors]", *(f'F{number} = {{ sigma = "2%" }}' for number in measured), "[nodes]"]
    lines += [
        f"N{node} = {{ in = {json.dumps(into)}, out = {json.dumps(out)} }}"
        for node, (into, out) in enumerate(sides[:-1])
    ]
    return "\n".join(lines), {f"F{number}": float(streams[number][2]) for number in measured}


def measure(sensors: int) -> dict[str, float]:
    text, truth = site(sensors)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "site.toml")
        path.write_text(text)
        reconciler = Reconciler(load_plant(path))
        [load] = best_times(lambda: Reconciler(load_plant(path)), rounds=3)
    rng, levels = np.random.default_rng(1), np.array(list(truth.values()))
    ordinary, losing, errors, covered = [], [], [], []
    for scan in range(_WARM_UP + _SCANS + 2 * _LOSSES):
        noise = rng.normal(size=sensors) * np.where(rng.random(sensors) < 0.01, 10, 1)
        values = (levels * (1 + 0.02 * noise)).tolist()
        readings = [Reading(tag, 1e9 + scan, v) for tag, v in zip(truth, values, strict=True)]
        late = scan - _WARM_UP - _SCANS
        if late >= 0 and late % 2 == 0:
            readings[late] = Reading(readings[late].tag, 1e9 + scan, 0.0, "bad")
        start = time.process_time()
        results = [result for reading in readings for result in reconciler.push(reading)]
        spent = time.process_time() - start
        if scan >= _WARM_UP:
            [result] = results
            if late < 0:
                ordinary.append(spent)
                estimates = [result.variables[tag] for tag in truth]
                error = np.array([estimate.value for estimate in estimates]) - levels
                errors.append(np.mean((error / (0.02 * levels)) ** 2))
                covered.append(np.abs(error) < [1.96 * estimate.sigma for estimate in estimates])
            elif any(sensor.state == "bad" for sensor in result.sensors.values()):
                losing.append(spent)
    assert np.mean(errors) < 0.15 and np.mean(covered) > 0.9, (np.mean(errors), np.mean(covered))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Bytes on macOS, kB on Linux.
    return {
        "a scan": float(np.median(ordinary)),
        "loading": load,
        "losing a sensor": float(np.median(losing)),
        "memory": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }


def _apart(sensors: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scaling", str(sensors)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def run() -> Iterator[Figure]:
    _apart(_SIZES[1])  # The compiler's memory is not the plant's.
    turns = [{size: _apart(size) for size in _SIZES} for _ in range(_TURNS)]
    costs = {
        size: {what: min(turn[size][what] for turn in turns) for what in cost}
        for size, cost in turns[0].items()
    }
    for what, limit in (("a scan", 15), ("loading", 20), ("losing a sensor", 20)):
        for small, large in pairwise(_SIZES):
            before, after = costs[small][what], costs[large][what]
            detail = f"{after * 1e3:,.2f} ms against {before * 1e3:,.2f} ms"
            name = f"{what}, {large:,} sensors against {small:,}"
            yield Figure(name, after / before, at_most=limit, detail=detail)
    yield Figure(f"memory, {_SIZES[-1]:,} sensors", costs[_SIZES[-1]]["memory"], "MB", at_most=500)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        show(run())
