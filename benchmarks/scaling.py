"""How the cost of a plant grows with its size: from 100 sensors to 100,000.

A plant is a site of process units. Each unit is a chain of 20 nodes with bypasses, recycles and
draws, and passes its product to one of the next few units, so that all the balances are linked. One
flow in seven is unmeasured. Sigmas are 2% of the level, which makes every scan a new factorisation.

Readings go through `Reconciler.push` with diagnosis on, and one in a hundred is an outlier. Each
size runs in a process of its own, whose peak resident memory is reported. Loading is from the plant
file to a reconciler that is ready. Losing a sensor is the whole scan in which it reads bad. The
times are CPU times: the least of several for loading, and the median for scans. The sizes take
two turns each, and the best counts; the largest takes one. The first release runs the 10,000 too.
The estimates are checked to be nearer the truth than the
readings, and their intervals to cover it.
"""

import json
import os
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
from benchmarks.release import RELEASE, ROOT, release_environment
from rdr_stream import Reading, Reconciler, load_plant

_SIZES = 100, 1_000, 10_000, 100_000
_UNIT, _TURNS = 20, 2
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
        reconciler = Reconciler(load_plant(path), lambda reading, outcome: None)
        [load] = best_times(
            lambda: Reconciler(load_plant(path)), rounds=1 if sensors == _SIZES[-1] else 3
        )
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


def _apart(sensors: int, env: dict[str, str] | None = None) -> dict[str, float]:
    command = [sys.executable, "-P", "-m", "benchmarks.scaling", str(sensors)]
    env = dict(env or os.environ)
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), str(ROOT)]))
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=env).stdout)


def run() -> Iterator[Figure]:
    release = release_environment()
    for env in (None, release):
        _apart(_SIZES[1], env)  # The compiler's memory is not the plant's.
    turns: dict[int, list[dict[str, float]]] = {size: [] for size in _SIZES}
    then = []
    for _ in range(_TURNS):
        for size in _SIZES[:-1]:
            turns[size].append(_apart(size))
        then.append(_apart(10_000, release)["a scan"])
    turns[_SIZES[-1]].append(_apart(_SIZES[-1]))
    for what, limit in (("a scan", 15), ("loading", 20), ("losing a sensor", 20), ("memory", 15)):
        scale, unit = (1, "MB") if what == "memory" else (1e3, "ms")
        for sizes in pairwise(_SIZES):
            before, after = (scale * min(turn[what] for turn in turns[size]) for size in sizes)
            detail = f"{after:,.2f} {unit} against {before:,.2f} {unit}"
            name = f"{what}, {sizes[1]:,} sensors against {sizes[0]:,}"
            yield Figure(name, after / before, at_most=limit, detail=detail)
    now = min(turn["a scan"] for turn in turns[10_000])
    detail = f"{now * 1e3:.1f} ms against {min(then) * 1e3:.1f} ms"
    yield Figure(f"a scan of 10,000 against {RELEASE}", now / min(then), at_most=2, detail=detail)
    yield Figure("memory, 10,000 sensors", turns[10_000][0]["memory"], "MB", at_most=500)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        show(run())
