"""Real meters beside classical least squares on each scan alone, with default settings.

Every meter has a gain error of 1% and noise of 0.2% unless a case says otherwise, and its sigma is
the two together. Flows wander by 5%. Figures are pooled over the seeds, and errors are relative.
"""

import sys
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import Figure, show
from rdr_sim.scoring import reconcile_blocks
from rdr_sim.simulation import Sent, simulate_blocks
from rdr_stream.arrays import Floats
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant

STANDING = {"gain": "1%", "noise": "0.2%"}
SHIFTED = ("F3", "F5", "F6", "F12", "F13", "F26")


def smn(sigma: str) -> Plant:
    table = tomllib.loads(files("rdr_sim").joinpath("plants/smn.toml").read_text("utf-8"))
    return compile_plant(table | {"sensors": {tag: {"sigma": sigma} for tag in table["sensors"]}})


def recycle(sigma: str) -> Plant:
    """A reactor with a recycle, an unmeasured purge, and twin meters on its feed."""
    flows = {"feed": 100, "mixed": 160, "out": 160, "product": 90, "back": 70, "loop": 60}
    sensors = {name: {"sigma": sigma} for name in flows}
    nodes = {
        "mixer": {"in": ["feed", "loop"], "out": ["mixed"]},
        "reactor": {"in": ["mixed"], "out": ["out"]},
        "column": {"in": ["out"], "out": ["product", "back"]},
        "drum": {"in": ["back"], "out": ["loop", "purge"]},
    }
    variables = {name: {"guess": flow} for name, flow in (flows | {"purge": 10}).items()}
    sensors["twin"] = {"variable": "feed", "sigma": sigma}
    return compile_plant(
        {"name": "recycle", "variables": variables, "sensors": sensors, "nodes": nodes}
    )


def draws(sigma: str) -> Plant:
    """A header that loses a tenth of its feed at each of five draws."""
    flows = {f"main{k}": 100 - 10 * k for k in range(6)} | {f"draw{k}": 10 for k in range(5)}
    nodes = {f"tee{k}": {"in": [f"main{k}"], "out": [f"main{k + 1}", f"draw{k}"]} for k in range(5)}
    variables = {name: {"guess": flow} for name, flow in flows.items()}
    sensors = {name: {"sigma": sigma} for name in flows}
    return compile_plant(
        {"name": "draws", "variables": variables, "sensors": sensors, "nodes": nodes}
    )


@dataclass
class Case:
    meters: dict[str, Any] = field(default_factory=STANDING.copy)
    wander: float = 0.05
    sigma: str = "1.02%"
    scans: int = 1000
    first: int = 100
    network: Any = smn

    def scenario(self, **more: Any) -> dict[str, Any]:
        moves = [{"kind": "wander", "share": self.wander}] if self.wander else []
        return {"scans": self.scans, "meters": self.meters, "moves": moves} | more


class Outcome(NamedTuple):
    """Mean squares, and then shares of the scans or the samples."""

    error: float
    raw: float
    held: float
    failed: float
    faulty: float
    flagged: float


def _scans(plant: Plant, sent: Sequence[Sent], first: int) -> Iterator[Floats]:
    """Yield the columns of `Outcome`, with a row a scan."""
    measured = [sensor.variable for sensor in plant.sensors]
    for results, truths in reconcile_blocks(plant, sent):
        errors, truth = (results.values - truths.values)[:, measured], truths.values[:, measured]
        columns = (
            np.mean((errors / truth) ** 2, axis=1),
            np.mean((truths.measured / truth - 1) ** 2, axis=1),
            np.mean(np.abs(errors) < 1.96 * results.sigmas[:, measured], axis=1),
            ~results.passed,
            [bool(results.faults(s)) for s in range(len(results))],
            np.diff(results.outlier_start) / len(measured),
        )
        yield np.column_stack(columns)[truths.scans >= first]


def beside_least_squares(case: Case, seeds: int) -> tuple[Outcome, Outcome]:
    plant, ours, theirs = case.network(case.sigma), [], []
    classical = replace(plant, method="ls", horizon=1, diagnosis=False)
    # A smaller plant gets more seeds, so that as many standing errors are drawn.
    for seed in range(seeds * 28 // len(plant.sensors)):
        sent = list(simulate_blocks(plant, case.scenario(), seed))
        ours += _scans(plant, sent, case.first)
        theirs += _scans(classical, sent, case.first)
    return Outcome(*np.vstack(ours).mean(axis=0)), Outcome(*np.vstack(theirs).mean(axis=0))


WANDERING = {"gain": "1%", "noise": "0.3%", "standing_memory": 0.999, "noise_memory": 0.8}
COARSE = STANDING | {"resolution": "0.25%", "deadband": "0.5%"}
HEALTHY = {
    "Standing errors, steady": Case(wander=0),
    "Standing errors": Case(),
    "Wandering errors": Case(WANDERING, sigma="1.044%"),
    "Lags of 0 to 4 scans": Case(STANDING | {"lag": ["0s", "4s"]}),
    "Rounded and deadbanded": Case(COARSE),
    "The same on a recycle, wandering 1%": Case(COARSE, wander=0.01, network=recycle),
    "Twice as coarse on a header, wandering 2%": Case(
        STANDING | {"resolution": "0.5%", "deadband": "1%"}, 0.02, "1.15%", network=draws
    ),
}


def healthy(seeds: int) -> Iterator[Figure]:
    for name, case in HEALTHY.items():
        ours, theirs = beside_least_squares(case, seeds)
        ratio, detail = np.sqrt(ours.error / theirs.error), f"{100 * np.sqrt(ours.error):.2f}%"
        yield Figure(f"{name}: RMS error", ratio, "x least squares", at_most=1.03, detail=detail)
        for label, part, bounds in (
            ("intervals that hold", "held", {"at_least": 90}),
            ("global test fails", "failed", {"at_most": 15}),
            ("time in fault", "faulty", {"at_most": 5}),
            ("samples flagged", "flagged", {"at_most": 0.5}),
        ):
            detail = f"least squares {100 * getattr(theirs, part):.1f}"
            yield Figure(
                f"{name}: {label}", 100 * getattr(ours, part), "%", **bounds, detail=detail
            )


def calibration(seeds: int) -> Iterator[Figure]:
    ours, theirs = beside_least_squares(Case(wander=0.15, scans=1500, first=1000), seeds)
    name = "Flows that wander by 15%, after 1,000 scans"
    ratio = np.sqrt(ours.error / theirs.error)
    yield Figure(f"{name}: RMS error", ratio, "x least squares", at_most=0.75)
    yield Figure(f"{name}: intervals that hold", 100 * ours.held, "%", at_least=90)


def small_sigmas(seeds: int) -> Iterator[Figure]:
    ours, theirs = beside_least_squares(Case(wander=0.02, sigma="0.2%"), seeds)
    name, detail = "Sigmas a fifth of the error", f"{np.sqrt(ours.error / theirs.error):.2f} x LS"
    ratio = np.sqrt(ours.error / ours.raw)
    yield Figure(f"{name}: RMS error", ratio, "x the readings'", at_most=1, detail=detail)
    detail = f"least squares {100 * theirs.held:.0f}"
    yield Figure(f"{name}: intervals that hold", 100 * ours.held, "%", at_least=85, detail=detail)
    yield Figure(f"{name}: time in fault", 100 * ours.faulty, "%")


def shifts(seeds: int) -> Iterator[Figure]:
    case, plant, delays = Case(scans=640), smn("1.02%"), []
    for seed in range(6 * seeds):
        tag = SHIFTED[seed % 6]
        shift = {"kind": "bias", "sensor": tag, "sigmas": (-1) ** (seed // 6) / 1.02, "start": 600}
        named = [
            (scan - 600, event.fault.suspects[0])
            for results, truths in reconcile_blocks(
                plant, simulate_blocks(plant, case.scenario(faults=[shift]), seed)
            )
            for row, events in sorted(results.events.items())
            for event in events
            if (scan := truths.scans[row]) >= 600 and event.event == "start"
        ]
        delays.append(named[0][0] if named and named[0][1] == tag else np.inf)
    share, detail = 100 * np.mean(np.isfinite(delays)), f"median {np.median(delays):g} scans"
    yield Figure(
        "A shift of 1%: named first within 40 scans", share, "%", at_least=80, detail=detail
    )


STUDIES = (healthy, calibration, small_sigmas, shifts)


def run(seeds: int = 8, names: Sequence[str] = ()) -> Iterator[Figure]:
    for study in STUDIES:
        if not names or study.__name__ in names:
            yield from study(seeds)


if __name__ == "__main__":
    show(run(int(sys.argv[1]), sys.argv[2:]) if sys.argv[1:] else run())
