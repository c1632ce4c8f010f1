"""Run every case that the papers tabulate."""

import math
from collections.abc import Callable, Sequence

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.study.experiment import CALIBRATION, Experiment, Row
from rdr_sim.study.measures import Figure
from rdr_sim.validation.papers import Case, Published

DYNAMIC = "cstr"
LONG_CALIBRATION = 20
"""For a cutoff that the tables use. OP at R = 4 is steep in it."""
UNCAPPED = Case("smn", "sim", "r", 10.0, capped=False)
"""Run beside the capped case, to show what the cap does."""
OUR_DYNAMIC = [Case(DYNAMIC, method, "clean", None, capped=False) for method in ("sim", "som")]


class Rerun:
    def __init__(self, published: Sequence[Published], trials: int, seed: int) -> None:
        self.published, self.trials, self.seed = published, trials, seed
        cases = [figure.case for figure in published if not figure.case.is_average]
        plants = {case.plant for case in cases}
        extra = [case for case in (UNCAPPED, *OUR_DYNAMIC) if case.plant in plants]
        self._cases = list(dict.fromkeys([*cases, *extra]))
        self._printed = {
            figure.case: Figure(figure.value, math.nan)
            for figure in published
            if figure.measure == "cutoff"
        }
        self.rows: dict[Case, Row] = {}
        self.cutoffs: dict[Case, Figure] = {}
        """Our own calibration, by each method's clean case."""

    @property
    def work(self) -> int:
        """Counted as `Experiment.advance` does."""
        calibrated = {case.clean for case in self._cases if case.plant != DYNAMIC}
        return len(self._cases) + sum(map(self._calibration, calibrated))

    def _calibration(self, case: Case) -> int:
        return CALIBRATION if case.clean in self._printed else LONG_CALIBRATION

    def run(self, advance: Callable[[float], None]) -> None:
        for name in dict.fromkeys(case.plant for case in self._cases):
            scenario = load_scenario(name) if name == DYNAMIC else None
            experiment = Experiment(find_plant(name), scenario, self.trials, self.seed, advance)
            for case in (case for case in self._cases if case.plant == name):
                if name != DYNAMIC and case.clean not in self.cutoffs:
                    self.cutoffs[case.clean] = experiment.calibrate(
                        case.method, self._calibration(case)
                    )
                # The dynamic paper flags nothing: it reports only TER.
                ours = self.cutoffs.get(case.clean, Figure(math.inf, math.nan))
                cutoff = self._printed.get(case.clean, ours)
                self.rows[case] = experiment.measure(case.method, case.noise, cutoff)
