"""Each published figure against ours: whether they agree, and if not, why."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from rdr_sim.benchmarks import find_plant
from rdr_sim.study.measures import Figure
from rdr_sim.validation.papers import L15, LE, PUBLISHED_TRIALS, Published
from rdr_sim.validation.rerun import DYNAMIC, Rerun

MSE_SHARE, OP_GAP, CUTOFF_GAP = 0.03, 0.02, 0.05
ERRORS = 3
"""Two figures within this many joint standard errors may differ by chance alone."""
MAIN_METHODS = ("sim", "som", "ls")

_KEY_CASES = {
    (L15, 3, "smn", None),
    (L15, 4, "smn", 10),
    (L15, 6, "smn", 4),
    (L15, 6, "smn", 10),
    (L15, 9, "pai-fisher", None),
    (LE, 1, "smn", None),
    (LE, 2, "smn", 10),
    (LE, 3, "smn", 4),
    (LE, 1, "hen", None),
    (LE, 2, "hen", 10),
    (LE, 3, "hen", 4),
}

CHANCE = (
    f"Within {ERRORS} joint standard errors, so chance can explain it. Where a few windows with a "
    "wrong minimum make up much of the MSE, that error is large."
)
UNKNOWN = "Not known."
_OP_THEORY = (
    "Ours is what the error model gives: 2(1 − Φ(cutoff / K)), which is 0.848 at K = 20. Why the "
    "published OP falls short of it is not known."
)
_PAI_FISHER = (
    "These two tables do not follow from the stated error model. At K = 10 it gives an OP of "
    "2(1 − Φ(3.31 / 10)) = 0.74, against the published 0.42, and at R = 10 an AVTI near 0.045, "
    "against 0.035. The paper also leaves out its sigmas. We did not tune to them."
)


@dataclass(frozen=True, slots=True)
class Comparison:
    published: Published
    ours: Figure
    """In the paper's unit."""
    joint_error: float
    """Of the difference. The paper's error is taken as ours at its number of trials."""

    @property
    def gap(self) -> float:
        return self.ours.value - self.published.value

    @property
    def is_key(self) -> bool:
        """Whether it is among the figures that the product must reproduce."""
        figure, case = self.published, self.published.case
        return (
            (figure.paper, figure.table, case.plant, case.level) in _KEY_CASES
            and case.method in MAIN_METHODS
            and figure.measure in ("mse", "op")
        )

    @property
    def by_chance(self) -> bool:
        return abs(self.gap) <= ERRORS * self.joint_error

    @property
    def differs(self) -> bool:
        """Times, and TER on a scenario that is not the paper's, are not judged."""
        if self.published.measure == "avti":
            return not self.by_chance
        limits = {"mse": MSE_SHARE * self.published.value, "op": OP_GAP, "cutoff": CUTOFF_GAP}
        return not abs(self.gap) <= limits.get(self.published.measure, math.inf)

    @property
    def cause(self) -> str:
        figure = self.published
        if (figure.paper, figure.table) in ((L15, 10), (L15, 12)):
            return _PAI_FISHER
        if (figure.paper, figure.table, figure.measure) == (L15, 4, "op") and self.gap > 0:
            return _OP_THEORY
        return CHANCE if self.by_chance else UNKNOWN


def compare(rerun: Rerun) -> list[Comparison]:
    joint = math.sqrt(1 + rerun.trials / PUBLISHED_TRIALS)
    tags = [sensor.tag for sensor in find_plant(DYNAMIC).sensors]
    comparisons = []
    for figure in rerun.published:
        if figure.measure == "cutoff":
            ours = rerun.cutoffs[figure.case]
        elif figure.measure == "seconds":
            times = [
                row.measures.seconds.value
                for case, row in rerun.rows.items()
                if replace(case, level=None) == figure.case
            ]
            ours = Figure(float(np.mean(times)) * PUBLISHED_TRIALS, math.nan)
        elif figure.measure.startswith("ter_"):
            ours = rerun.rows[figure.case].measures.ter_by_sensor[tags.index(figure.measure[4:])]
        else:
            value, error = getattr(rerun.rows[figure.case].measures, figure.measure)
            scale = 100 if figure.measure == "mse" else 1
            ours = Figure(scale * value, scale * error)
        # A few rare events say little of their own spread, which is at least a Poisson count's.
        least = math.sqrt(figure.value / rerun.trials) if figure.measure == "avti" else 0.0
        comparisons.append(Comparison(figure, ours, joint * max(ours.error, least)))
    return comparisons


def ranked_pairs(comparisons: Iterable[Comparison]) -> Iterator[tuple[Comparison, Comparison]]:
    """Yield each two methods of a case whose published MSEs clearly differ, the better first."""
    cases = defaultdict(list)
    for each in comparisons:
        figure = each.published
        if figure.measure == "mse":
            cases[figure.paper, figure.table, replace(figure.case, method="")].append(each)
    for methods in cases.values():
        for better, worse in combinations(sorted(methods, key=lambda c: c.published.value), 2):
            if worse.published.value > (1 + MSE_SHARE) * better.published.value:
                yield better, worse
