"""The plant file's keys. The JSON Schema is generated from these models."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    Field,
    model_validator,
)

from rdr_stream.errors import did_you_mean
from rdr_stream.estimation.losses import METHODS
from rdr_stream.plant.fields import Accuracy, Bound, Description, Keys, Name, Number, Sigma, Unit
from rdr_stream.plant.periods import PeriodTable
from rdr_stream.tomlfile import Duration

PLANT_FORMAT = 1
MAX_ENTRIES = 200_000
MAX_HORIZON = 1000
MAX_CORRELATED = 500
MAX_POINTS = 5000
MAX_KPIS = 1000
MAX_PERIODS = 20


def _check_method(method: str) -> str:
    if method.lower() not in METHODS:
        raise ValueError(
            f"unknown method {method!r:.60}{did_you_mean(method, METHODS)}"
            f" The methods are {', '.join(METHODS)}"
        )
    return method.lower()


def _check_format(number: int) -> int:
    if number != PLANT_FORMAT:
        raise ValueError(f"this version reads format {PLANT_FORMAT} only. Upgrade rdr-stream")
    return number


class ScanTable(Keys):
    """How readings are gathered into scans."""

    period: Annotated[Duration, Field(ge=0.001)] | None = None
    """The time between scans. Without it, each distinct timestamp is a scan."""
    grace: Duration = 2.0
    """How long a scan waits for stragglers."""
    stale_after: Annotated[Duration, Field(gt=0)] | None = None
    """The silence after which a sensor counts as unmeasured. Without it: five minutes (an hour for
    a tag that reports by exception), or five of the sensor's intervals if that is longer."""


class EstimatorTable(Keys):
    """How values are reconciled."""

    method: Annotated[str, AfterValidator(_check_method)] = Field(
        default="sim", json_schema_extra={"enum": list(METHODS)}
    )
    """sim, som, or a loss function's name."""
    horizon: int = Field(default=10, ge=1, le=MAX_HORIZON, strict=True)
    """The samples kept for each tag; in a dynamic plant, the scans in the window."""
    cutoff: Annotated[Number, Field(gt=0)] | None = None
    """The distance in sigmas past which a sample is an outlier. Without it, derived."""
    false_alarms: Number = Field(default=0.05, ge=1e-12)
    """The good samples flagged in a full horizon of all tags, on average. It sets the cutoff."""


class DiagnosisTable(Keys):
    """Following process moves and naming lasting faults."""

    enabled: bool = True
    """False gives the published estimators and nothing else."""


class VariableTable(Keys):
    """A quantity of the plant."""

    unit: Unit | None = None
    """The unit in which it is published. Without it, that of its first sensor with a unit."""
    min: Bound | None = None
    """Its lower bound."""
    max: Bound | None = None
    """Its upper bound."""
    guess: Number | None = None
    """A typical value, from which the solver starts."""
    constant: bool = False
    """In a dynamic plant: a parameter to estimate, with one value over the window."""
    zero_when: str | None = None
    """Signals joined by not, and, or. While that holds it is zero, and its sensors are passed
    over."""
    description: Description | None = None
    """Shown beside its name."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        lower, upper = self.bounds
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise ValueError(f"no value lies between min = {lower:g} and max = {upper:g}")
        if self.guess is not None and not lower <= self.guess <= upper:
            raise ValueError(f"guess = {self.guess:g} must lie between min and max")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )


class SensorTable(Keys):
    """An instrument, keyed by its tag as the bus spells it."""

    variable: Name | None = None
    """The variable that it measures. Without it, the variable is named as the tag."""
    sigma: Sigma | None = None
    """The standard deviation of a reading's whole error, in its own unit or as a share of the
    level, such as "2.5%"."""
    accuracy: Accuracy | None = None
    """In place of sigma: the data sheet's ± at 95%, such as 0.5, "1.5%" or "0.25% of 400"."""
    noise: Sigma | None = None
    """The part of sigma that averages away. Without it, learned."""
    lag: Duration | None = None
    """Its response time. Without it, learned."""
    range: Annotated[list[Bound], Field(min_length=2, max_length=2)] | None = None
    """The least and the most that it can read, in its own unit. Other values are bad quality."""
    min_sigma: Annotated[Number, Field(ge=0)] | None = None
    """The floor under a relative sigma."""
    unit: Unit | None = None
    """The unit of its readings, which are converted to the variable's."""
    stale_after: Annotated[Duration, Field(gt=0)] | None = None
    """Replaces scan.stale_after for this sensor."""
    by_exception: bool = False
    """The tag reports only changes, so its last value holds until it is stale."""
    lab: bool = False
    """Each result stands for the moment of its timestamp, and may arrive hours later."""
    totaliser: bool = False
    """The tag counts up in its unit, and its variable is the rate. Its sigma is of the rate."""
    rollover: Annotated[Number, Field(gt=0)] | None = None
    """The count at which a totaliser starts again from zero."""
    out_when: str | None = None
    """Signals joined by not, and, or. While that holds the sensor is passed over."""
    description: Description | None = None
    """Shown beside the tag."""

    @model_validator(mode="after")
    def _check_errors(self) -> Self:
        if self.sigma and self.accuracy:
            raise ValueError("has both sigma and accuracy, which say the same thing. Keep one")
        size, relative = self.error
        if self.noise and self.noise[1] == relative and self.noise[0] > size * (1 + 1e-9):
            raise ValueError("noise is a part of sigma, and cannot be larger. Lower it")
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("range must rise, as in [0, 400]")
        if self.rollover and not self.totaliser:
            raise ValueError("rollover is for a counter. Add totaliser = true, or remove it")
        if self.lab and self.totaliser:
            raise ValueError("cannot be both lab and totaliser. Keep one")
        return self

    @property
    def error(self) -> tuple[float, bool]:
        """Its sigma, and whether that is a share of the level."""
        if stated := self.sigma or self.accuracy:
            return stated
        raise ValueError('sigma is missing. Add it, or the data sheet\'s ± as accuracy = "1.5%"')


class NodeTable(Keys):
    """A place where the flows in sum to the flows out."""

    inflows: list[Name] = Field(alias="in")
    """The variables that flow in."""
    out: list[Name]
    """The variables that flow out."""
    stock: Name | None = None
    """The variable for what it holds. Then in minus out is the change of that."""
    components: list[Name] = Field(default=[], max_length=100)
    """Each adds a balance of flow times share. The shares are the variables STREAM.COMPONENT."""
    description: Description | None = None
    """Shown beside its name."""


class SignalTable(Keys):
    """An on/off tag. It steers the model, and is not reconciled."""

    tag: Name | None = None
    """As the bus spells it. Without it, the signal's name."""
    stale_after: Annotated[Duration, Field(gt=0)] | None = None
    """The silence after which it asserts nothing. Replaces scan.stale_after."""
    description: Description | None = None
    """What it tells."""


class PointsTable(Keys):
    """A function of one argument for equations: straight lines between these points."""

    x: list[Number] = Field(min_length=2, max_length=MAX_POINTS)
    """The arguments, in order."""
    y: list[Number] = Field(min_length=2, max_length=MAX_POINTS)
    """The value at each."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(self.x) != len(self.y):
            raise ValueError(f"x has {len(self.x)} numbers and y {len(self.y)}. Give each x one y")
        way = 1 if self.x[-1] >= self.x[0] else -1
        for before, after in pairwise(self.x):
            if way * (after - before) <= 0:
                raise ValueError(
                    f"x must be monotonic, but {after:g} follows {before:g}. Sort the points by x,"
                    " and give each x once"
                )
        return self


class KpiTable(Keys):
    """A figure that is worked out from the reconciled values, with its uncertainty."""

    equation: str
    """An expression of variables, parameters and the KPIs above it."""
    unit: Unit | None = None
    """The unit in which the expression comes out."""
    description: Description | None = None
    """Shown beside its name."""


class CorrelationTable(Keys):
    """Sensors whose errors are correlated."""

    sensors: list[Name] = Field(min_length=2, max_length=MAX_CORRELATED)
    """Their tags."""
    r: Number = Field(gt=-1, lt=1)
    """The correlation coefficient of each pair of them."""


class PlantFile(Keys):
    """A plant for rdr-stream: its sensors and the balances between them."""

    format: Annotated[int, AfterValidator(_check_format)] = PLANT_FORMAT
    """The version of the plant file's format."""
    name: Name
    """The plant's name in results and metrics."""
    scan: ScanTable = ScanTable()
    estimator: EstimatorTable = EstimatorTable()
    diagnosis: DiagnosisTable = DiagnosisTable()
    parameters: dict[Name, Number] = Field(default={}, max_length=MAX_ENTRIES)
    """Known numbers, by name."""
    variables: dict[Name, VariableTable] = Field(default={}, max_length=MAX_ENTRIES)
    """Needed only for unmeasured variables, units, bounds and starting values."""
    sensors: dict[Name, SensorTable] = Field(min_length=1, max_length=MAX_ENTRIES)
    """The instruments, by tag."""
    nodes: dict[Name, NodeTable] = Field(default={}, max_length=MAX_ENTRIES)
    """Balances of flows, by name."""
    equations: dict[Name, str] = Field(default={}, max_length=MAX_ENTRIES)
    """Equations and inequalities, by name. der(x) is the derivative of x per second."""
    correlations: list[CorrelationTable] = Field(default=[])
    """Correlated errors."""
    signals: dict[Name, SignalTable] = Field(default={}, max_length=MAX_ENTRIES)
    """On/off tags, by the names that zero_when and out_when use."""
    tables: dict[Name, PointsTable] = Field(default={}, max_length=MAX_KPIS)
    """Functions given by points, such as a tank's volume by its level."""
    kpis: dict[Name, KpiTable] = Field(default={}, max_length=MAX_KPIS)
    """Key figures, by name."""
    periods: dict[Name, PeriodTable] = Field(default={}, max_length=MAX_PERIODS)
    """Shifts, days or months for which flows are totalled."""

    @model_validator(mode="after")
    def _check_balances(self) -> Self:
        if not (self.nodes or self.equations or self.kpis or self.periods):
            raise ValueError(
                "the plant has no balance. Add one under [nodes], such as"
                ' header = { in = ["F1"], out = ["F2", "F3"] }, or under [equations]'
            )
        return self
