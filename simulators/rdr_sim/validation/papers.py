"""The published figures, and the conditions under which we run each again."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

from rdr_sim.scenario import Noise

L15, LE, P08 = "L15", "LE", "P08"
PUBLISHED_TRIALS = 10_000
CAP = 4
HEN_REDUNDANT = ["FA1", "FA3", "FA6", "FD2", "TA3", "TA5", "TA7", "TA8", "TD1", "TD2"]

_FILES = {L15: "llanos-2015.csv", LE: "llanos-estrategias.csv", P08: "prata-2008.csv"}


@dataclass(frozen=True, slots=True)
class Case:
    """One method on one plant under one error model: "clean", or "k" or "r" at a level."""

    plant: str
    method: str
    model: str
    level: float | None
    capped: bool

    @property
    def noise(self) -> Noise:
        if self.level is None:
            return Noise()
        return Noise.model_validate(
            {
                self.model: self.level,
                "cap": CAP if self.capped else None,
                "sensors": HEN_REDUNDANT if self.plant == "hen" else None,
            }
        )

    @property
    def clean(self) -> "Case":
        return replace(self, model="clean", level=None, capped=False)

    @property
    def is_average(self) -> bool:
        """A time is published as the mean over all of a model's levels."""
        return self.model != "clean" and self.level is None


@dataclass(frozen=True, slots=True)
class Published:
    paper: str
    table: int
    case: Case
    measure: str
    printed: str
    """As the paper prints it, to keep its digits."""

    @property
    def value(self) -> float:
        return float(self.printed)


def published_figures() -> list[Published]:
    figures = []
    for paper, name in _FILES.items():
        lines = (Path(__file__).parent / "published" / name).read_text("utf-8").splitlines()
        for row in csv.DictReader(line for line in lines if not line.startswith("#")):
            table, plant, method = int(row.pop("table")), row.pop("plant"), row.pop("method")
            model, level = row.pop("model"), row.pop("level")
            capped = paper == L15 and model == "r"
            case = Case(plant, method, model, float(level) if level else None, capped)
            figures += [Published(paper, table, case, *cell) for cell in row.items() if cell[1]]
    return figures
