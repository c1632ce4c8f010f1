"""Run every case that the papers tabulate."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from multiprocessing import get_context
from signal import SIG_IGN, SIGINT, signal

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

_Outcome = tuple[Figure, dict[Case, Row], float]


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
        self.seconds = 0.0
        self.rows: dict[Case, Row] = {}
        self.cutoffs: dict[Case, Figure] = {}
        """Our own calibration, by each method's clean case."""

    @property
    def work(self) -> int:
        """Counted as `Experiment.advance` does."""
        calibrated = {case.clean for case in self._cases}
        return len(self._cases) + sum(map(self._calibration, calibrated))

    def _calibration(self, case: Case) -> int:
        if case.plant == DYNAMIC:
            return 0  # Its paper flags nothing: it reports only TER.
        return CALIBRATION if case.clean in self._printed else LONG_CALIBRATION

    def run(self, advance: Callable[[float], None], jobs: int = 1) -> None:
        """Each method on each plant is a task with seeds of its own, so `jobs` moves no figure."""
        tasks = list(dict.fromkeys(case.clean for case in self._cases))
        with ExitStack() as stack:
            outcomes: Iterator[_Outcome] = map(self._run_method, tasks)
            if jobs > 1:
                # Ctrl-C is the parent's to handle: leaving the pool ends the workers.
                pool = get_context("spawn").Pool(jobs, signal, (SIGINT, SIG_IGN))
                outcomes = stack.enter_context(pool).imap(copy.deepcopy(self)._run_method, tasks)
            for clean, (cutoff, rows, seconds) in zip(tasks, outcomes, strict=True):
                self.cutoffs[clean] = cutoff
                self.rows |= rows
                self.seconds += seconds
                advance(len(rows) + self._calibration(clean))

    def _run_method(self, clean: Case) -> _Outcome:
        began = time.process_time()
        scenario = load_scenario(DYNAMIC) if clean.plant == DYNAMIC else None
        experiment = Experiment(find_plant(clean.plant), scenario, self.trials, self.seed)
        length = self._calibration(clean)
        ours = experiment.calibrate(clean.method, length) if length else Figure(math.inf, math.nan)
        cutoff = self._printed.get(clean, ours)
        rows = {
            case: experiment.measure(case.method, case.noise, cutoff)
            for case in self._cases
            if case.clean == clean
        }
        return ours, rows, time.process_time() - began
