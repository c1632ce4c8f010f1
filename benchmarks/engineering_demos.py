"""The demo's story on the plants that hold stock or wait for assays, beside least squares.

One run draws each meter's standing error once, so its intervals hold nearly always or seldom.
Figures are therefore pooled over seeds. A dynamic plant's least squares is the moving window.
In the flotation circuit only assays reveal the story's bias, which is believed until then.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks.engineering_cases import example
from benchmarks.harness import Figure, show
from rdr_sim.benchmarks import find_plant
from rdr_sim.demo.script import write_script
from rdr_sim.scoring import Scorer, reconcile
from rdr_sim.simulation import SimulatedScan, simulate
from rdr_stream.plant.model import Plant


def _scored(plant: Plant, scans: list[SimulatedScan]) -> list[float | None]:
    """Return the raw and the reconciled mean square, how often intervals hold, and the same without
    the scans in which a bias is in force but not named."""
    whole, known = Scorer(plant), Scorer(plant)
    for result, truth in reconcile(plant, scans):
        whole.add(result, truth)
        named = {suspect for fault in result.faults for suspect in fault.suspects}
        if all(fault.kind != "bias" or fault.name in named for fault in truth.faults):
            known.add(result, truth)
    score = whole.score()
    return [score.raw_mse, score.mse, score.coverage, known.score().coverage]


def run(seeds: int = 32) -> Iterator[Figure]:
    for made in (find_plant("cstr"), example("tank-farm"), example("flotation")):
        rows, script = [], write_script(made, 1, 0)
        plant = script.plant
        horizon = plant.horizon if plant.dynamics else 1
        plain = replace(plant, method="ls", diagnosis=False, horizon=horizon)
        for seed in range(seeds):
            scans = list(islice(simulate(plant, script.scenario, seed), script.scans))
            rows.append([_scored(plant, scans), _scored(plain, scans)])
        (raw, error, held, known), (_, theirs, they_held, _) = np.array(rows, float).mean(axis=0)
        detail = f"{known:.0%} but for an unnamed bias; least squares {they_held:.0%}"
        yield Figure(f"{plant.name}: intervals hold", 100 * held, "%", at_least=90, detail=detail)
        detail = f"least squares {(theirs / raw) ** 0.5:.2f}"
        name = f"{plant.name}: error over the readings'"
        yield Figure(name, (error / raw) ** 0.5, at_most=1, detail=detail)


if __name__ == "__main__":
    show(run(*map(int, sys.argv[1:])))
