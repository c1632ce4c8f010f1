"""A fault in force, as diagnosis hands it to the engine."""

from dataclasses import dataclass
from typing import Literal


@dataclass(slots=True)
class Finding:
    kind: Literal["bias", "drift", "frozen", "leak"]
    causes: list[int]
    """The suspects, likeliest first. Sensors are numbered first, then nodes."""
    size: float | None
    since: float
