"""Run every case that the papers tabulate."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.study.experiment import CALIBRATION, Experiment, Row
from rdr_sim.study.measures import Figure
from rdr_sim.validation.papers import Case, Published

DYNAMIC = "cstr"
UNCAPPED = Case("smn", "sim", "r", 10.0, capped=False)
"""Run beside the capped case, to show what the cap does."""
OUR_DYNAMIC = [Case(DYNAMIC, method, "clean", None, capped=False) for method in ("sim", "som")]

_NO_CUTOFF = Figure(math.inf, math.nan)


def cases_of(figures: Iterable[Published]) -> list[Case]:
    cases = [figure.case for figure in figures if not figure.case.is_average]
    return list(dict.fromkeys([*cases, UNCAPPED, *OUR_DYNAMIC]))


def work_in(cases: list[Case]) -> int:
    """Count the work as `Experiment.advance` does."""
    return len(cases) + CALIBRATION * len({_clean(case) for case in cases if case.plant != DYNAMIC})


def rerun(cases: list[Case], trials: int, advance: Callable[[float], None]) -> dict[Case, Row]:
    experiments = {
        name: Experiment(
            find_plant(name), load_scenario(name) if name == DYNAMIC else None, trials, 0, advance
        )
        for name in {case.plant for case in cases}
    }
    cutoffs: dict[Case, Figure] = {}
    rows = {}
    for case in cases:
        experiment, clean = experiments[case.plant], _clean(case)
        if clean not in cutoffs:
            # The dynamic paper flags nothing: it reports only TER.
            cutoffs[clean] = (
                _NO_CUTOFF if case.plant == DYNAMIC else experiment.calibrate(case.method)
            )
        rows[case] = experiment.measure(case.method, case.noise, cutoffs[clean])
    return rows


def _clean(case: Case) -> Case:
    return replace(case, model="clean", level=None, capped=False)
