"""What the engine publishes: one result a scan. These classes are the result format."""

from typing import Any, Literal, get_args

import msgspec

from rdr_stream.engine.notebook import result_html

RESULT_FORMAT = 1

Status = Literal["warming_up", "ok", "degraded", "stale", "failed"]
VariableClass = Literal["redundant", "nonredundant", "observable", "unobservable"]
SensorState = Literal["ok", "outlier", "bias", "drift", "frozen", "bad", "stale", "off"]
FaultKind = Literal["bias", "drift", "frozen", "leak"]

# In a block of results, each of these words is a small number: its place here.
STATUSES: tuple[Status, ...] = get_args(Status)
VARIABLE_CLASSES: tuple[VariableClass, ...] = get_args(VariableClass)
SENSOR_STATES: tuple[SensorState, ...] = get_args(SensorState)
FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)

_encode = msgspec.json.Encoder().encode


class Estimate(msgspec.Struct, frozen=True, gc=False):
    """A reconciled value and its standard uncertainty; null where the data do not fix them."""

    value: float | None
    sigma: float | None
    class_: VariableClass = msgspec.field(name="class")


class SensorResult(msgspec.Struct, frozen=True, gc=False):
    """A sensor's newest sample and Step 1 estimate, in its variable's unit; null while out.

    `offset` is how much it is estimated to read high, give or take `offset_sigma`, and `widening`
    the factor by which the data made its sigma grow. All three are null without diagnosis.
    """

    measured: float | None
    location: float | None
    state: SensorState
    offset: float | None = None
    offset_sigma: float | None = None
    widening: float | None = None


class Outlier(msgspec.Struct, frozen=True, gc=False):
    """A sample of this scan that lies past the cutoff. The residual is signed, in sigmas."""

    tag: str
    time: str
    value: float
    residual: float


class Fault(msgspec.Struct, frozen=True):
    """A lasting fault. `suspects` holds all that the balances cannot tell apart, likeliest first:
    nodes for a leak, and otherwise tags.

    `size` is for the first suspect, in its variable's unit: how much the sensor reads high, or the
    node loses. It is null where the balances cannot size it.

    `alternatives` are causes of the other sort that would look the same: nodes that may leak in
    place of a sensor's fault, or tags that may be biased in place of a leak.
    """

    kind: FaultKind
    suspects: list[str]
    size: float | None
    since: str
    alternatives: list[str] = []


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """A fault's start or end, at the scan that `seq` and `time` name."""

    format: int = RESULT_FORMAT
    plant: str
    seq: int
    time: str
    event: Literal["start", "end"]
    fault: Fault


class GlobalTest(msgspec.Struct, frozen=True, gc=False):
    """Whether the horizons agree with the balances: a chi-squared test at the 5% level."""

    statistic: float
    dof: int
    limit: float
    passed: bool


class KpiResult(msgspec.Struct, frozen=True, omit_defaults=True):
    """A KPI and its standard uncertainty, or nulls and the reason.

    `shares` gives the sensors that make up most of its variance, the largest first.
    """

    value: float | None
    sigma: float | None
    shares: dict[str, float]
    reason: str | None = None


class Total(msgspec.Struct, frozen=True, gc=False):
    """The integral of a rate, and the share of the period for which that rate had data."""

    value: float | None
    sigma: float | None
    unit: str | None
    coverage: float


class StockTotal(msgspec.Struct, frozen=True, gc=False):
    """A stock at both ends of a period. The sigma is that of the closing value."""

    opening: float | None
    closing: float | None
    sigma: float | None
    unit: str | None


class NodeTotal(msgspec.Struct, frozen=True, gc=False):
    """A node's balance over a period: inflow = outflow + change of stock + loss.

    The loss is zero unless the meters' errors cannot explain it. `imbalance` is what the raw
    meters leave unexplained, and `sigma` is its uncertainty.
    """

    unit: str | None
    inflow: float | None
    outflow: float | None
    change: float | None
    loss: float | None
    imbalance: float | None
    sigma: float | None


class Totals(msgspec.Struct, frozen=True, kw_only=True):
    """The sheet of one period. `coverage` is the share of it that had data."""

    period: str
    start: str
    end: str
    coverage: float
    variables: dict[str, Total]
    kpis: dict[str, Total]
    stocks: dict[str, StockTotal]
    nodes: dict[str, NodeTotal]


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """One scan of one plant."""

    format: int = RESULT_FORMAT
    plant: str
    seq: int
    time: str
    status: Status
    reason: str | None
    steady: bool | None
    variables: dict[str, Estimate]
    sensors: dict[str, SensorResult]
    outliers: list[Outlier]
    faults: list[Fault]
    events: list[Event]
    global_test: GlobalTest | None
    kpis: dict[str, KpiResult] = {}
    totals: list[Totals] = []

    def to_json(self) -> bytes:
        """Return the result as it is published: one line of strict JSON, in UTF-8."""
        return _encode(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the published fields as plain dicts and lists."""
        return msgspec.to_builtins(self)

    def _repr_html_(self) -> str:
        return result_html(self)
