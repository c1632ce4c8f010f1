"""What the estimator of one part of a dynamic plant takes and gives, scan by scan."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from rdr_stream.arrays import Bools, Floats, Ints


class Scan(NamedTuple):
    """One row of `Scans`."""

    time: float
    sensors: Ints
    times: Floats
    values: Floats
    blur: Floats
    live: Bools
    resumed: Bools
    suspended: Bools

    def samples(self) -> tuple[Any, ...]:
        return self.sensors, self.times, self.values, self.blur

    def with_samples(self, *samples: Any) -> "Scan":
        return Scan._make((self.time, *samples, self.live, self.resumed, self.suspended))


class Finding(NamedTuple):
    kind: str
    causes: list[int]
    """The suspects, likeliest first: sensors, then nodes, then differential equations."""
    size: float
    since: float


@dataclass(slots=True)
class Answer:
    """One row of `Estimates`. What is None stays blank."""

    classes: Ints
    locations: Floats
    residuals: Floats
    failure: str | None = None
    values: Floats | None = None
    sigmas: Floats | None = None
    standing: Floats | None = None
    root: Floats | None = None
    """Of the variables' covariance."""
    effects: Floats | None = None
    noise: Floats | None = None
    offsets: Floats | None = None
    offset_sigmas: Floats | None = None
    widenings: Floats | None = None
    statistic: float = 0.0
    dof: int = 0
    warm: bool = False
    steady: int = -1
    findings: list[Finding] = field(default_factory=list)


class Digest(NamedTuple):
    """What outlasts an edit of the plant or a change of estimator."""

    time: float
    unbroken: int
    """The scans since the trajectory began."""
    values: Floats
    sigmas: Floats
    """Of each variable. They are infinite where nothing is known."""
    findings: list[Finding]


class PartEstimator(Protocol):
    def estimate(self, scan: Scan) -> Answer: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None:
        """Take what `state` gave on the same plant."""
        ...

    def seed(self, digest: Digest) -> None: ...
