"""What the steady-state solver takes and gives. Failure to solve is data, not an exception."""

from dataclasses import dataclass

import msgspec
import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints

REDUNDANT, NONREDUNDANT, OBSERVABLE, UNOBSERVABLE = range(4)


@dataclass(frozen=True, slots=True)
class Window:
    """Every sensor's horizon at one scan, in the variables' units."""

    samples: Floats
    """Sensors by N. The first `count[i]` entries of row i are its samples, oldest first."""
    count: Ints
    sigma: Floats
    location: Floats
    """Step 1's estimates."""
    weight: Floats
    """How many independent samples a horizon is worth: `count`, or less. Zero leaves it out.

    Step 2 minimises the sum of weight * rho((location - x) / sigma). The methods that use every
    sample minimise the sum of weight / count * rho((sample - x) / sigma).
    """
    open_nodes: Bools
    """Nodes whose balance is left out, because they leak."""

    def __post_init__(self) -> None:
        # The solver reads these arrays without checking their types.
        for name in self.__slots__:
            dtype = {"count": np.int64, "open_nodes": np.bool_}.get(name, np.float64)
            object.__setattr__(self, name, np.require(getattr(self, name), dtype, ["C", "W"]))


class Solution(msgspec.Struct, gc=False):
    """The next solve may overwrite the arrays."""

    values: Floats
    """One for each of the plant's variables. An unobservable one is finite but means nothing."""
    sigmas: Floats
    classes: Ints
    statistic: float
    """The global test of the locations: chi-squared with `dof` degrees of freedom."""
    dof: int
    failure: str | None = None
