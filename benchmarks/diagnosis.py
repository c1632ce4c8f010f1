"""How well diagnosis follows the plant and names faults, on the SMN with default settings.

Every figure comes from seeded simulations through the Reconciler. Errors are in the sensors' sigmas
at the true state. A fault is named when a result lists its sensor or node among the suspects.
"""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Figure, show
from rdr_sim.benchmarks import find_plant
from rdr_sim.scoring import reconcile, score_run
from rdr_sim.simulation import simulate
from rdr_sim.truth import Truth
from rdr_stream import Result, load_plant
from rdr_stream.arrays import Floats
from rdr_stream.plant.model import Plant

WELL_CHECKED = [f"F{i}" for i in (3, 4, 5, 6, 8, 10, 12, 13, 14, 15, 21, 24, 25, 26, 27, 28)]
PATHS = (["F28", "F8", "F6", "F13", "F14", "F21"], ["F4", "F3", "F17"], ["F27", "F26", "F8", "F9"])
START = 50
OUTLIERS = {"k": 10}
RAMP = {"kind": "ramp", "share": 0.0125, "start": 30}
"""Half a sigma a scan, since sigma is 2.5% of a flow."""

ONE_NODE = """
name = "header"
[variables]
A = { guess = 500 }
B = { guess = 300 }
C = { guess = 450 }
D = { guess = 350 }
[sensors]
A = { sigma = 2 }
B = { sigma = 1 }
C = { sigma = 3 }
D = { sigma = 1.5 }
[nodes]
header = { in = ["A", "B"], out = ["C", "D"] }
"""


@cache
def smn() -> Plant:
    return find_plant("smn")


@dataclass
class Run:
    results: Sequence[Result]
    truths: Sequence[Truth]

    @classmethod
    def of(cls, seed: int, plant: Plant | None = None, **scenario: Any) -> "Run":
        plant = plant or smn()
        return cls(*zip(*reconcile(plant, simulate(plant, scenario, seed)), strict=True))

    def errors(self, first: int, last: int | None = None) -> Floats:
        return np.array(
            [
                ([estimate.value for estimate in result.variables.values()] - truth.values)
                / truth.sigmas
                for result, truth in zip(
                    self.results[first:last], self.truths[first:last], strict=True
                )
            ]
        )

    def coverage(self, first: int) -> float:
        """Return the percentage of the 95% intervals that hold the truth."""
        sigmas = [[each.sigma for each in result.variables.values()] for result in self.results]
        own = np.array(sigmas) / [truth.sigmas for truth in self.truths]
        return _share(np.abs(self.errors(first)) < 1.96 * own[first:])

    def false_flags(self, first: int, last: int) -> int:
        """Count the flags, in a run without outliers."""
        return sum(len(result.outliers) for result in self.results[first:last])

    def faults(self) -> int:
        return sum(event.event == "start" for result in self.results for event in result.events)

    def delay(self, name: str, kinds: Sequence[str]) -> float:
        """Return the scans from START until a fault of these kinds has `name` as a suspect."""
        for scan, result in enumerate(self.results[START:]):
            if any(name in fault.suspects and fault.kind in kinds for fault in result.faults):
                return scan
        return np.inf


def _share(flags: Any) -> float:
    return 100 * float(np.mean(flags))


def steps(seeds: int) -> Iterator[Figure]:
    for label, paths in (("all flows", [None]), ("one path", PATHS)):
        worst, flags = [], []
        for seed in range(seeds):
            step = {"kind": "step", "share": 0.2, "start": START, "path": paths[seed % len(paths)]}
            run = Run.of(seed, scans=START + 20, moves=[step])
            worst.append(np.sqrt(np.mean(run.errors(START + 1) ** 2, axis=1)).max())
            flags.append(run.false_flags(START, START + 20))
        name = f"Step of 20%, {label}"
        yield Figure(f"{name}: worst RMS error of any scan", max(worst), "sigma", at_most=1.5)
        yield Figure(f"{name}: most good samples flagged", max(flags), "samples", at_most=10)


def ramps(seeds: int) -> Iterator[Figure]:
    runs = [Run.of(seed, scans=130, moves=[RAMP]) for seed in range(seeds)]
    rms = [np.sqrt(np.mean(run.errors(RAMP["start"]) ** 2)) for run in runs]
    yield Figure("Ramp: RMS error of the worst run", max(rms), "sigma", at_most=1.0)
    yield Figure("Ramp: faults raised", sum(run.faults() for run in runs), "faults", at_most=0)


def biases(seeds: int) -> Iterator[Figure]:
    for label, moves, bound in (("steady", [], 0.10), ("ramping", [RAMP], 1.0)):
        delays, sized, squares, others = [], [], [], 0
        for seed in range(seeds):
            tag = WELL_CHECKED[seed % 16]
            bias = {
                "kind": "bias",
                "sensor": tag,
                "sigmas": 4 - 8 * (seed // 16 % 2),
                "start": START,
            }
            run = Run.of(seed, scans=START + 80, noise=OUTLIERS, faults=[bias], moves=moves)
            delays.append(run.delay(tag, ("bias", "drift")))
            true = run.truths[START + 30].faults[0].size
            sizes = [f.size for f in run.results[START + 30].faults if f.suspects[0] == tag]
            sized.append(any(size and abs(size / true - 1) <= 0.25 for size in sizes))
            squares.append(np.mean(run.errors(START + 30) ** 2))
            others += any(f.suspects != [tag] or f.kind != "bias" for f in run.results[-1].faults)
        name = f"Bias of 4 sigma, {label}"
        detail = f"median {np.median(delays):g} scans"
        named = _share(np.array(delays) < 30)
        yield Figure(f"{name}: named within 30 scans", named, "%", at_least=95, detail=detail)
        yield Figure(f"{name}: sized within 25% by then", _share(sized), "%", at_least=95)
        yield Figure(
            f"{name}: MSE x 100 afterwards", 100 * np.mean(squares), "", at_most=100 * bound
        )
        yield Figure(f"{name}: ends with any other suspect or kind", 100 * others / seeds, "%")


def drifts(seeds: int) -> Iterator[Figure]:
    for label, noise in (("clean", {}), ("K = 10", OUTLIERS)):
        named, called = [], []
        for seed in range(seeds):
            tag = WELL_CHECKED[seed % 16]
            drift = {"kind": "drift", "sensor": tag, "sigmas": 0.1, "start": START}
            run = Run.of(seed, scans=START + 100, noise=noise, faults=[drift])
            named.append(run.delay(tag, ("bias", "drift")) < 60)
            called.append(
                any(tag in f.suspects and f.kind == "drift" for f in run.results[-1].faults)
            )
        yield Figure(f"Drift, {label}: named by 6 sigma", _share(named), "%", at_least=90)
        yield Figure(
            f"Drift, {label}: called a drift at 10 sigma", _share(called), "%", at_least=90
        )


def frozen_and_leaks(seeds: int) -> Iterator[Figure]:
    frozen, leaks = [], []
    for seed in range(seeds):
        tag, noise = f"F{seed % 28 + 1}", OUTLIERS if seed % 2 else {}
        fault = {"kind": "frozen", "sensor": tag, "start": START}
        run = Run.of(seed, scans=START + 40, noise=noise, faults=[fault], moves=[RAMP])
        frozen.append(run.delay(tag, ("frozen",)))
        fault = {"kind": "leak", "node": "node6", "share": 0.1, "start": START}
        run = Run.of(seed, scans=START + 40, noise=noise, faults=[fault])
        leaks.append(run.delay("node6", ("leak",)))
    for name, delays in (("Frozen sensor", frozen), ("Leak of 10% at node 6", leaks)):
        detail = f"median {np.median(delays):g}"
        yield Figure(
            f"{name}: longest time to name it", max(delays), "scans", at_most=30, detail=detail
        )


def steady(seeds: int) -> Iterator[Figure]:
    scans, plain = 400 * seeds, replace(smn(), diagnosis=False)
    for label, noise in (("clean", {}), ("K = 10", OUTLIERS), ("R = 10", {"r": 10})):
        scenario = {"scans": scans, "noise": noise}
        ours, theirs = (score_run(plant, scenario, 1, 10) for plant in (smn(), plain))
        assert ours.mse and theirs.mse
        name, detail = f"Steady, {label}", f"plain SiM {100 * theirs.mse:.2f}"
        bound = 8.5 if "r" in noise else round(110 * theirs.mse, 2)
        yield Figure(f"{name}: MSE x 100", 100 * ours.mse, "", at_most=bound, detail=detail)
        rate = 1e4 * ours.false_faults / scans
        yield Figure(f"{name}: false faults", rate, "in 10,000 scans", at_most=1)


def restless(seeds: int) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "header.toml")
        path.write_text(ONE_NODE, encoding="utf-8")
        plant = load_plant(path)
    jumps = [{"kind": "jumps", "path": list(pair), "size": 60} for pair in ("AC", "BD", "AD")]
    runs = [Run.of(seed, plant, scans=200, moves=jumps) for seed in range(seeds)]
    flagged = _share([bool(result.outliers) for run in runs for result in run.results])
    rms = np.sqrt(np.mean([run.errors(0) ** 2 for run in runs]))
    yield Figure("One restless node: scans with a flag", flagged, "%", at_most=2)
    yield Figure("One restless node: RMS error", rms, "sigma", at_most=1.0)


def intervals(seeds: int) -> Iterator[Figure]:
    cases: dict[str, dict[str, Any]] = {
        f"ramp of {slope} sigma a scan": {"moves": [RAMP | {"share": 0.025 * slope}]}
        for slope in (0.02, 0.04, 0.08, 0.16, 0.5)
    }
    cases["cycle of 2 sigma"] = {"moves": [{"kind": "cycle", "share": 0.05, "every": 200}]}
    cases |= {"K = 10": {"noise": OUTLIERS}, "R = 4": {"noise": {"r": 4}}}
    for label, case in cases.items():
        runs = [Run.of(seed, scans=500, **case) for seed in range(max(seeds // 8, 1))]
        detail = f"{sum(run.faults() for run in runs)} faults in {500 * len(runs):,} scans"
        held = float(np.mean([run.coverage(START) for run in runs]))
        yield Figure(f"Intervals that hold the truth, {label}", held, "%", detail=detail)


STUDIES = (steps, ramps, biases, drifts, frozen_and_leaks, steady, restless, intervals)


def run(seeds: int = 256, names: Sequence[str] = ()) -> Iterator[Figure]:
    for study in STUDIES:
        if not names or study.__name__ in names:
            yield from study(seeds)


if __name__ == "__main__":
    show(run(int(sys.argv[1]), sys.argv[2:]) if sys.argv[1:] else run())
