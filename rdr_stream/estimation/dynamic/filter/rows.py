"""What the filter keeps, and the linear part of a step.

    reading = lagged(variable) + sigma * standing error + a fault's offset + noise

The *rows* are a node, each meter's standing error in sigmas, what each lagging meter or totaliser
has gathered, and for each cause of a fault an offset and its slope. A step's *sources* are the rows
before it, each input's walk, how far its mean over the step lies from the mean of its ends, the
leaks, a stand-in for each constant that the step must not teach, and optional equations' slacks.
"""

from dataclasses import dataclass, field

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.filter.equations import Equations, Form
from rdr_stream.plant.model import Plant


@dataclass(slots=True)
class Step:
    """What happened from one node to the next. Errors and walks are standard deviations."""

    span: float
    """In seconds, or zero at a start."""
    sensors: Ints
    values: Floats
    noise: Floats
    back: Floats
    """How far back each sample was taken: 0 at the new node and 1 at the old."""
    sigma: Floats
    wander: Floats
    """For each sensor, its whole sigma, and the share of that by which its standing error moves."""
    gathered: Floats
    """For each sensor that is a totaliser, the seconds from its last reading to the old node."""
    walk: Floats
    blur: Floats
    """For each input, its change, and how far its mean may lie from that of its ends."""
    movable: Bools
    """The inputs that no sample follows."""
    stopped: Ints
    """The variables that are exactly zero."""
    lifted: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """The optional equations that do not hold: within the step, and then at its end."""


class Rows:
    def __init__(self, plant: Plant, equations: Equations) -> None:
        self._equations, sensors, size = equations, plant.sensors, equations.size
        self.variables = np.array([sensor.variable for sensor in sensors], np.int64)
        self.totalisers = np.array([sensor.totaliser for sensor in sensors], bool)
        self.counted = np.isin(equations.inputs, self.variables[self.totalisers])
        """The inputs that have a totaliser."""
        self.standing = size + np.arange(len(sensors))
        self.slow = np.flatnonzero([bool(sensor.totaliser or sensor.lag) for sensor in sensors])
        self._lags = np.array([sensors[i].lag or 0.0 for i in self.slow])
        self.reads = self.variables.copy()
        """The row that each sensor reads."""
        self.reads[self.slow] = size + len(sensors) + np.arange(len(self.slow))
        self.plain = size + len(sensors) + len(self.slow)
        """How many rows there are without the offsets."""
        self.carry([])

    def carry(self, causes: list[int]) -> None:
        """Give offsets to these causes: sensors, and after them the places that may leak."""
        equations, self.causes = self._equations, causes
        self.count = self.plain + 2 * len(causes)
        states, inputs, constants = equations.states, equations.inputs, equations.constants
        sizes = [self.count, len(inputs), len(inputs), len(equations.leaks), len(constants)]
        sizes.append(2 * len(equations.optional))
        self.sources = sum(sizes)
        _, self.walks, self.blurs, self.leaks, self.stand_ins, self.slacks = np.split(
            np.arange(self.sources), np.cumsum(sizes[:-1])
        )
        self.offsets = self.plain + 2 * np.arange(len(causes))
        self._biased = np.zeros((len(self.variables), self.count))
        unit = np.eye(self.sources)
        leaks = unit[self.leaks]
        for cause, row in zip(causes, self.offsets, strict=True):
            if cause < len(self.variables):
                self._biased[cause, row] = 1.0
            else:
                leaks[cause - len(self.variables), row] = 1.0
        self._biased[np.arange(len(self.variables)), self.reads] = 1.0
        # A totaliser's rate is a mean, so its input is held backwards over the step.
        late = np.where(self.counted, 1, 0.5)[:, None]
        means = unit[inputs] + late * unit[self.walks] + unit[self.blurs]
        ends = unit[inputs] + unit[self.walks]
        self._givens = np.concatenate(
            (unit[states], means, ends, unit[constants], unit[self.slacks], leaks)
        )
        self.held = len(states) + 2 * len(inputs) + np.arange(len(constants))
        """Where the constants are among the givens."""
        self._changing = np.setdiff1d(np.arange(equations.size), constants)
        self._kept = unit[: self.count]
        self._kept[self._changing] = 0.0

    def offset(self, cause: int) -> int:
        return self.plain + 2 * self.causes.index(cause)

    def givens(self, taught: Bools) -> Floats:
        """Return the map from the sources to the equations' givens."""
        if taught.all():
            return self._givens
        givens = self._givens.copy()
        givens[self.held[~taught]] = np.eye(self.sources)[self.stand_ins[~taught]]
        return givens

    def transition(self, step: Step, form: Form) -> tuple[Floats, Floats]:
        """Return the maps, from the sources and from the equations' y, that add up to the rows."""
        kept, moved = self._kept.copy(), np.zeros((self.count, len(form.origin)))
        moved[self._changing, form.node[self._changing]] = 1.0
        kept[self.offsets, self.offsets + 1] = step.span
        if len(self.slow):
            rows, variables = self.reads[self.slow], self.variables[self.slow]
            counts, gathered = self.totalisers[self.slow], step.gathered[self.slow]
            lags = self._lags / (step.span or 1.0)
            decay = np.where(counts, gathered / (gathered + step.span), np.exp(-1 / lags))
            decay = decay if step.span else np.zeros(len(rows))
            # A first-order lag's exact answer to a variable that moves in a straight line.
            behind = np.where(counts, 0.0, lags * (1 - decay) - decay) * bool(step.span)
            kept[rows, rows], kept[rows, variables] = decay, behind
            moved[rows] = np.where(counts[:, None], form.means[variables], 0.0)
            moved[rows[~counts], form.node[variables[~counts]]] = 1.0
            moved[rows] *= (1 - decay - behind)[:, None]
        return kept, moved

    def readings(self, sensors: Ints, sigma: Floats) -> Floats:
        """Return the map from the rows to what these sensors read, noise apart."""
        rows = self._biased[sensors]
        rows[np.arange(len(sensors)), self.standing[sensors]] = sigma[sensors]
        return rows
