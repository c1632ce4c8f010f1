"""A checked, compiled plant. Everything here is immutable, and every duration is in seconds."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.expression import Expression
from rdr_stream.plant.periods import Period
from rdr_stream.plant.signals import Condition, Signal

STALE_INTERVALS = 5


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    unit: str | None = None
    lower: float = -math.inf
    upper: float = math.inf
    guess: float | None = None
    constant: bool = False
    """In a dynamic plant: a parameter to estimate, with one value over the window."""
    description: str | None = None
    zero_when: Condition | None = None


@dataclass(frozen=True, slots=True)
class Sensor:
    """A reading becomes `value * scale + offset` in its variable's unit, which all sigmas share.

    Its sigma is the larger of `sigma` and `share * abs(level - offset)`. An absolute sigma has no
    share; for a relative one, `sigma` is the floor, and is above zero.
    """

    tag: str
    variable: int
    sigma: float
    share: float = 0.0
    scale: float = 1.0
    offset: float = 0.0
    stale_after: float = 300.0
    by_exception: bool = False
    """The tag reports only changes, so silence means that its last value still holds."""
    stale_adapts: bool = False
    """The file sets no `stale_after`, so it is only a floor: a sensor that reports seldom may be
    silent for `STALE_INTERVALS` of its own intervals."""
    noise: float | None = None
    """With `noise_share`, the part of the error that averages away, given as `sigma` and `share`
    give the whole. None if it is to be learned."""
    noise_share: float = 0.0
    lag: float | None = None
    """Its response time, or None if that is to be learned."""
    low: float = -math.inf
    high: float = math.inf
    """What it can read, in its own unit."""
    description: str | None = None
    lab: bool = False
    """A result stands for the moment of its timestamp, and may arrive long after it."""
    totaliser: bool = False
    """The tag counts up, and its variable is the rate: `scale` converts its counts a second."""
    rollover: float | None = None
    """The count at which it starts again from zero, in its own unit."""
    out_when: Condition | None = None
    floored: bool = True
    """False for a relative sigma whose floor the file does not give."""


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    inflows: tuple[int, ...]
    outflows: tuple[int, ...]
    unit: str | None = None
    """The unit of the node's balance. Its row converts the flows that have another."""
    description: str | None = None
    stock: int | None = None
    """A tank's variable for what it holds."""
    constant: float = 0.0
    """The flows that are parameters: in minus out."""
    leaks: bool = True
    """False for a hidden node: a balance that is suspended at times, and is never at fault."""
    components: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Kpi:
    name: str
    expression: Expression
    unit: str | None = None
    description: str | None = None


class Equation(NamedTuple):
    """expression = 0."""

    name: str
    expression: Expression


@dataclass(frozen=True, slots=True)
class Correlation:
    first: int
    second: int
    r: float


class Balances(Protocol):
    """The algebraic balances f(x) = 0: first a row a node (in minus out), then the equations.

    x holds the plant's variables and after them one slack, bounded below by zero, for each
    inequality. The Jacobian's pattern is fixed, in compressed sparse columns.
    """

    names: tuple[str, ...]
    linear: bool
    roots: int
    """So many of the last unknowns stand for square roots, and the last rows say of what."""
    lower: Floats
    upper: Floats
    indptr: Ints
    indices: Ints

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Return f(x) and the Jacobian's entries. This thread's next call may overwrite both."""
        ...

    def symbolic(self) -> Any:
        """Return f as a CasADi function of x."""
        ...


def entry_columns(balances: Balances) -> Ints:
    """Return the column of each of the Jacobian's entries, as `indices` has its row."""
    return np.repeat(np.arange(len(balances.lower)), np.diff(balances.indptr))


@dataclass(frozen=True, slots=True, eq=False)
class Dynamics:
    """The differential equations, F(x, rates) = 0. They hold beside the balances."""

    names: tuple[str, ...]
    states: tuple[int, ...]
    """The variables under der(). `rates` holds their derivatives, per second, in this order."""
    inputs: tuple[int, ...]
    """The variables that drive the plant: given these, the states and the constants, the
    equations fix the rest."""
    linear: bool
    residual: Any
    """F as a CasADi function of x (as in `Balances`) and the rates."""


@dataclass(frozen=True, slots=True, eq=False)
class Plant:
    name: str
    variables: tuple[Variable, ...]
    sensors: tuple[Sensor, ...]
    nodes: tuple[Node, ...]
    correlations: tuple[Correlation, ...]
    balances: Balances
    dynamics: Dynamics | None
    """The differential equations, or None in a steady-state plant."""
    period: float | None
    grace: float
    method: str
    horizon: int
    cutoff: float | None
    false_alarms: float
    diagnosis: bool
    tanks: tuple[Node, ...] = ()
    """The nodes with a stock. They are not among `nodes`: their balances are in `dynamics`."""
    signals: tuple[Signal, ...] = ()
    kpis: tuple[Kpi, ...] = ()
    traced: tuple[int, ...] = ()
    """The variables that the KPIs read, whose covariance the estimator must give."""
    periods: tuple[Period, ...] = ()
    steam: tuple[Equation, ...] = ()
    """The equations with steam functions, the algebraic ones first."""
    solvable: tuple[tuple[Node, ...], Balances, Dynamics | None] | None = None
    """What `for_solvers` puts in, if anything."""

    @property
    def linear(self) -> bool:
        return self.dynamics.linear if self.dynamics else self.balances.linear

    @property
    def tags(self) -> list[str]:
        """The sensors' tags, and then the signals'."""
        return [sensor.tag for sensor in self.sensors] + [signal.tag for signal in self.signals]

    def for_solvers(self) -> "Plant":
        """Return the plant in the form that is best to solve. Its variables are the same.

        It has unknowns for its square roots, and hidden nodes after its own: "F = 0" for each
        variable with `zero_when`, and then each algebraic equation with a steam function.
        """
        if self.solvable is None:
            return self
        nodes, balances, dynamics = self.solvable
        return replace(self, nodes=nodes, balances=balances, dynamics=dynamics, solvable=None)
