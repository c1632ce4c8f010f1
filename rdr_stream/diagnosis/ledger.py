"""One fault's life: its size, whether it is a bias or a drift, and its end."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.diagnosis.finding import Finding
from rdr_stream.diagnosis.shape import fit_onset, fit_shapes

_MEMORY = 160
_BETTER_SHAPE = 6.0
"""The chi-squared by which a slope must beat a step to be a drift. A drift is a bias again only
when its slope explains next to nothing."""
_SLOPED, _FLAT = 16.0, 0.025
_NEW_LEVEL = 16.0
_REPAIRED, _MOST_A_ROUND = 12.0, 3.0
"""Log odds that the size is zero again. No one round counts for much: it may be an outlier."""
_FADED_AFTER = 24


@dataclass(slots=True)
class Case:
    """A fault in force. `series` holds an independent estimate of its size for each round."""

    causes: list[int]
    since: float
    series: Floats
    variance: float
    """Of one estimate in the series."""
    kind: Literal["bias", "drift", "frozen"] = "bias"
    size: float = 0.0
    repair: float = 0.0
    singled_out: bool = True
    """Whether the first suspect is so much the likeliest that it alone is left out."""

    @classmethod
    def open(cls, causes: list[int], times: Floats, series: Floats, variance: float) -> Self:
        """Open a case on the recent history of its size, which reaches back before its start."""
        onset = fit_onset(series)
        case = cls(causes, float(times[onset]), series[onset:].copy(), float(variance))
        case._fit()
        return case

    @classmethod
    def frozen(cls, sensor: int, since: float) -> Self:
        return cls([sensor], since, np.zeros(0), math.inf, "frozen", math.nan)

    def update(self, estimate: float, smallest: float) -> bool:
        """Take one round's estimate of the size. Returns whether the fault is over.

        It is when the estimates return to zero, or are well below `smallest`.
        """
        odds = self.size * (self.size / 2 - estimate) / self.variance
        self.repair = max(0.0, self.repair + min(max(odds, -_MOST_A_ROUND), _MOST_A_ROUND))
        self.series = np.concatenate((self.series[1 - _MEMORY :], [estimate]))
        # While a repair is in question, it is tested against the size as it was.
        if self.repair == 0:
            self._fit()
        recent = self.series[-_FADED_AFTER:]
        faded = len(recent) == _FADED_AFTER and abs(recent.sum()) < _FADED_AFTER * smallest / 2
        lately = abs(np.median(self.series[-3:])) if self.repair >= _REPAIRED else 0.0
        if lately > 3 * math.sqrt(self.variance):
            # Smaller than it was, but still there.
            self.repair = 0.0
            self.series = self.series[-3:].copy()
            self._fit()
        return self.repair >= _REPAIRED or faded or abs(self.size) < smallest / 2

    def _fit(self) -> None:
        stepped, level, sloped, end, mean = fit_shapes(self.series, self.variance)
        if sloped - stepped > _BETTER_SHAPE and sloped > _SLOPED:
            self.kind = "drift"
        elif sloped < max(stepped / 2 - _BETTER_SHAPE, _FLAT * len(self.series)):
            self.kind = "bias"
        if self.kind == "drift" and sloped > stepped - _BETTER_SHAPE:
            self.size = end
        else:
            self.size = level if stepped > _NEW_LEVEL else mean

    def finding(self, sensors: int) -> Finding:
        kind = "leak" if self.causes[0] >= sensors else self.kind
        return Finding(kind, self.causes, self.size, self.since)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__slots__}
