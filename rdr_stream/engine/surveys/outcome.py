"""What a survey finds."""

from dataclasses import dataclass
from statistics import NormalDist

from rdr_stream.arrays import Floats, Ints

POWER = NormalDist().inv_cdf(0.95)
"""A bias is found 95% of the time if it is so many standard deviations past the limit."""


@dataclass(frozen=True, slots=True)
class Survey:
    """Everything holds at the guesses, with all sensors reporting."""

    classes: Ints
    sigma: Floats
    redundancy: Floats
    """The share of each sensor's error variance that the other sensors remove."""
    smallest_bias: Floats
    groups: Ints
    """For sensors, nodes and then differential equations, as `LeastSquares.groups` gives them."""
    failure: str | None
