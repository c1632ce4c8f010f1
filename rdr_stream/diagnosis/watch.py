"""The state of a steady plant's diagnosis, as the kernels take it."""

from typing import Annotated

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, records
from rdr_stream.diagnosis.changes import RING
from rdr_stream.diagnosis.limits import change_limit, offset_limit
from rdr_stream.diagnosis.tags import Tags
from rdr_stream.estimation.horizons import Horizons
from rdr_stream.estimation.least_squares import LeastSquares
from rdr_stream.estimation.sparse.blocks import cut_into_blocks
from rdr_stream.estimation.sparse.layout import Linearisation
from rdr_stream.plant.model import Plant

_BLOCK = 40
"""The most sensors in a neighbourhood, which moves together and whose sigmas are widened alike."""
PLANT = records(
    1, rounds=0, calm=2**31, now=-np.inf, reviewed=-np.inf,  # It is calm since the last move.
    spikes=0.0, moves=0.0, quiet=0.0,  # The shares of samples that are either, and of quiet meters.
    passed=0.0, lapped=0.0, judged=False, due=False,  # A lapped sample saw another tag come twice.
    blocks=0, change_limit=0.0, offset_limit=0.0, block_limit=0.0, plant_limit=offset_limit(1),
)  # fmt: skip
BIAS, DRIFT, FROZEN, LEAK = range(4)
FAULT = records(  # Its suspects form a list, likeliest first, and the first one's record holds it.
    1, first=-1, following=-1, certain=False,  # The first is decisively the likeliest.
    ratio=1.0, likely=1.0,  # A suspect's size over the first's were it the one, and that chance.
    kind=BIAS, since=0.0, amount=0.0, initial=0.0, smallest=0.0,
    estimates=RING, variance=0.0, age=0, usable=0,  # One a sample. The last so many still hold.
)  # fmt: skip


class Watch(Tags):
    """A *round* is the part of a scan in which no sensor has two samples: usually all of it."""

    plant: Annotated[Records, PLANT]
    faults: Annotated[Records, FAULT]  # One for each cause: sensors, and then nodes.
    blocks: Ints
    tests: LeastSquares  # Of one round's samples, less their offsets and weighed by their noise.
    weights: Floats  # The variances under which it is kept, so that it is seldom factorised.
    leaky: Bools  # The nodes at which a leak is looked for,
    suspended: Bools  # those that do not hold or would add nothing,
    open_nodes: Bools  # and those together with the ones that leak.
    spare: LeastSquares  # The rest is scratch.
    values: Floats
    variances: Floats
    sizes: Floats

    def __init__(self, plant: Plant, line: Linearisation, horizons: Horizons) -> None:
        super().__init__(plant, horizons.samples, horizons.count, horizons.capacity)
        n, nodes, self.plant = len(plant.sensors), len(plant.nodes), PLANT.copy()
        self.faults, self.blocks = FAULT.repeat(n + nodes), cut_into_blocks(line.layout, _BLOCK)
        self.tests, self.spare = LeastSquares(line), LeastSquares(line)
        self.leaky = np.array([node.leaks for node in plant.nodes], bool)
        self.allocate(nodes, "suspended open_nodes")
        self.values, self.variances, self.weights = np.full((3, n), np.inf)
        self.sizes, self.plant.blocks = np.zeros(n + nodes), self.blocks.max() + 1
        self.plant.change_limit, self.plant.offset_limit = change_limit(n + nodes), offset_limit(n)
        self.plant.block_limit = offset_limit(self.blocks.max() + 1)
        self.meters.lag = self.meters.trail = np.nan_to_num(self.specs.lag)
