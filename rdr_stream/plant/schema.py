"""The plant file's keys. The JSON Schema is generated from these models."""

import math
import re
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from rdr_stream.errors import did_you_mean
from rdr_stream.estimation.losses import METHODS
from rdr_stream.tomlfile import Duration

PLANT_FORMAT = 1
MAX_ENTRIES = 200_000
MAX_HORIZON = 1000
MAX_NAME = 500
MAX_CORRELATED = 500
SIGMAS_AT_95 = 1.96

_SPELLING = re.compile(r"\xa0|(?<=[^\0-\x7f])[\u200c\u200d]")
"""A no-break space, and the joiners that Persian, Indic scripts and emoji are spelt with."""


def _check_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME:
        raise ValueError(f"a name must have 1 to {MAX_NAME} characters")
    if not name.isprintable() and not _SPELLING.sub(" ", name).isprintable():
        raise ValueError(
            "the name holds a control character or an invisible one. Type it again, in single"
            " quotes if it has a backslash"
        )
    return name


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


def _read_sigma(value: object) -> tuple[float, bool]:
    """Return the number, and whether it is a share of the level."""
    relative = isinstance(value, str) and value.rstrip().endswith("%")
    number = math.nan
    try:
        if isinstance(value, str):
            number = float(value.strip().removesuffix("%").replace(",", "." if relative else ","))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            number = float(value)
    except (ValueError, OverflowError):
        pass
    if not 1e-30 <= number <= (1000 if relative else 1e30):
        raise ValueError(
            f'must be a number above zero or a percentage such as "2.5%", but is {value!r:.60}'
        )
    return (number / 100 if relative else number), relative


def _read_accuracy(value: object) -> tuple[float, bool]:
    """Return the sigma of a data sheet's ± at 95%, and whether it is a share of the level."""
    figure, of, span = value, "", ""
    if isinstance(value, str):
        figure, of, span = re.sub(r"^\s*(±|\+/?-)", "", value).partition(" of ")
    try:
        size, relative = _read_sigma(figure)
        if of and span.strip() != "reading":
            width, is_share = _read_sigma(span)
            if is_share or not relative:
                raise ValueError
            size, relative = size * width, False
    except ValueError:
        raise ValueError(
            'must be a number above zero, a share of the reading such as "1.5%", or a share of a'
            f' span such as "0.25% of 400", but is {value!r:.60}'
        ) from None
    return size / SIGMAS_AT_95, relative


_SIZE = WithJsonSchema(
    {"anyOf": [{"type": "number", "exclusiveMinimum": 0}, {"type": "string", "pattern": r"\d"}]}
)
Name = Annotated[str, AfterValidator(_check_name)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Bound = Annotated[float, Field(strict=True)]
Unit = Annotated[str, Field(max_length=60)]
Description = Annotated[str, Field(max_length=MAX_NAME)]
Sigma = Annotated[tuple[float, bool], PlainValidator(_read_sigma), _SIZE]
Accuracy = Annotated[tuple[float, bool], PlainValidator(_read_accuracy), _SIZE]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class ScanTable(_Table):
    """How readings are gathered into scans."""

    period: Annotated[Duration, Field(ge=0.001)] | None = None
    """The time between scans. Without it, each distinct timestamp is a scan."""
    grace: Duration = 2.0
    """How long a scan waits for stragglers."""
    stale_after: Annotated[Duration, Field(gt=0)] | None = None
    """The silence after which a sensor counts as unmeasured. Without it: five minutes (an hour for
    a tag that reports by exception), or five of the sensor's intervals if that is longer."""


class EstimatorTable(_Table):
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


class DiagnosisTable(_Table):
    """Following process moves and naming lasting faults."""

    enabled: bool = True
    """False gives the published estimators and nothing else."""


class VariableTable(_Table):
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


class SensorTable(_Table):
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
        return self

    @property
    def error(self) -> tuple[float, bool]:
        """Its sigma, and whether that is a share of the level."""
        if stated := self.sigma or self.accuracy:
            return stated
        raise ValueError('sigma is missing. Add it, or the data sheet\'s ± as accuracy = "1.5%"')


class NodeTable(_Table):
    """A place where the flows in sum to the flows out."""

    inflows: list[Name] = Field(alias="in")
    """The variables that flow in."""
    out: list[Name]
    """The variables that flow out."""
    description: Description | None = None
    """Shown beside its name."""


class CorrelationTable(_Table):
    """Sensors whose errors are correlated."""

    sensors: list[Name] = Field(min_length=2, max_length=MAX_CORRELATED)
    """Their tags."""
    r: Number = Field(gt=-1, lt=1)
    """The correlation coefficient of each pair of them."""


class PlantFile(_Table):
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
    correlations: list[CorrelationTable] = []
    """Correlated errors."""

    @model_validator(mode="after")
    def _check_balances(self) -> Self:
        if not self.nodes and not self.equations:
            raise ValueError(
                "the plant has no balance. Add one under [nodes], such as"
                ' header = { in = ["F1"], out = ["F2", "F3"] }, or under [equations]'
            )
        return self
