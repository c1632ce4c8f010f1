"""The state of one plant's diagnosis, as the kernels take it."""

from typing import Annotated

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, records
from rdr_stream.diagnosis.changes import new_histories
from rdr_stream.diagnosis.faults import new_faults
from rdr_stream.diagnosis.frozen import new_repeats
from rdr_stream.diagnosis.limits import change_limit, offset_limit
from rdr_stream.diagnosis.meters import new_meters, new_specs, specs_of
from rdr_stream.diagnosis.motion import gains_of, new_tracks
from rdr_stream.diagnosis.spikes import new_spikes
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.horizons import Horizons
from rdr_stream.estimation.least_squares import LeastSquares
from rdr_stream.estimation.sparse.layout import Linearisation
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant


def new_samples(count: int) -> Records:
    """Return a record of each sensor's newest sample, and of what has been made of it."""
    return records(
        count,
        live=False,
        fresh=False,  # It came in this round.
        time=-np.inf,
        raw=0.0,
        step=np.nan,  # From the reading before, unless that was a spike.
        reading=0.0,  # With the lag made good,
        slope=0.0,  # by the smoothed rate of change
        slopes=0.0,  # and its mean square.
        sigma=0.0,
        noise=0.0,  # A variance, as are the next two.
        blur=0.0,  # What its resolution adds to the sigma.
        spread=0.0,  # Of the jump, were it no spike and no move.
        carried=0.0,  # How far an assay's variable has moved since it was sampled,
        faded=0.0,  # and the variance of that, or of the plant's steps that a slow tag missed.
        jump=0.0,  # From the location before.
        surprising=False,
        aside=False,  # It is taken for a spike.
        odds=0.0,  # The log odds that it is a move instead.
        company=1,  # How many samples moved with it.
        suspect=False,
        doubt=0.0,  # The square of the amount by which the balances contradict it.
        information=0.0,
        estimate=0.0,  # Of its variable, from this round alone,
        estimate_variance=0.0,
        rate=0.0,  # and how fast that is changing.
        deviation=0.0,  # From the estimate, after all corrections.
        score=np.nan,  # The measurement test,
        scatter=0.0,  # and the noise that its step from the last one shows.
    )


def _new_plant(sensors: int, nodes: int, blocks: int) -> Records:
    return records(
        1,
        rounds=0,
        calm=2**31,  # Rounds since the last move.
        now=-np.inf,
        passed=0.0,  # Since the round before.
        reviewed=np.inf,  # When the standing errors last were.
        lapped=0.0,  # A sample of this time or before has seen another tag report twice.
        samples=0.0,  # The sums of the tags' counts,
        spikes=0.0,
        moves=0.0,
        motion=0.0,  # and their mean step, in sigmas.
        quiet=0.0,  # The share of the meters whose noise is less than their sigma,
        noise=1.0,  # and the mean share of a sigma's variance that is noise.
        step=0,
        due=False,
        change_limit=change_limit(sensors + nodes),
        offset_limit=offset_limit(sensors),
        plant_limit=offset_limit(1),
        block_limit=offset_limit(blocks),
    )


class Watch(Bundle):
    """A *round* is the part of a scan in which no sensor has two samples: usually all of it."""

    specs: Annotated[Records, new_specs(0)]
    meters: Annotated[Records, new_meters(0)]
    tracks: Annotated[Records, new_tracks(0)]
    repeats: Annotated[Records, new_repeats(0)]
    spikes: Annotated[Records, new_spikes(0)]
    histories: Annotated[Records, new_histories(0)]
    samples: Annotated[Records, new_samples(0)]
    faults: Annotated[Records, new_faults(0)]
    """One for each cause: sensors, and then nodes."""
    plant: Annotated[Records, _new_plant(1, 1, 1)]

    horizons: Floats
    counts: Ints
    capacity: Ints
    gains: Floats
    blocks: Ints
    """Each sensor's neighbourhood, within which sigmas are widened alike."""

    tests: LeastSquares
    """Of one round's samples, less their offsets and weighed by their noise."""
    weights: Floats
    """The variances under which `tests` is kept, so that it is seldom factorised."""
    leaky: Bools
    """The nodes at which a leak is looked for,"""
    suspended: Bools
    """those that do not hold or would add nothing,"""
    open_nodes: Bools
    """and those together with the ones that leak."""

    # Scratch.
    spare: LeastSquares
    values: Floats
    variances: Floats
    sizes: Floats
    places: Ints
    highest: Floats

    def __init__(self, plant: Plant, line: Linearisation, horizons: Horizons, blocks: Ints) -> None:
        n, nodes, pattern = len(plant.sensors), len(plant.nodes), line.layout.pattern
        self.specs, self.meters, self.tracks = specs_of(plant), new_meters(n), new_tracks(n)
        self.repeats, self.spikes, self.histories = new_repeats(n), new_spikes(n), new_histories(n)
        self.samples, self.faults = new_samples(n), new_faults(n + nodes)
        self.plant, self.blocks = _new_plant(n, nodes, blocks.max() + 1), blocks
        self.horizons, self.counts = horizons.samples.ravel(), horizons.count
        self.capacity, self.gains = horizons.capacity, gains_of(plant.horizon)
        self.tests, self.spare = LeastSquares(line), LeastSquares(line)
        self.weights = np.full(n, np.inf)
        self.leaky = np.array([node.leaks for node in plant.nodes], bool)
        self.allocate(nodes, "suspended open_nodes")
        self.allocate(n, "values variances")
        self.allocate(n + nodes, "sizes")
        self.allocate(n + pattern.rows + pattern.columns, "places highest")


@kernel
def horizon(w: Watch, sensor: int) -> Floats:
    width = len(w.horizons) // len(w.counts)
    return w.horizons[sensor * width : (sensor + 1) * width]
