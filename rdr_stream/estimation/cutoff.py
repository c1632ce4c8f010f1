"""The cutoff at which clean data raises the wanted number of false alarms a full horizon."""

import math
from statistics import NormalDist

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.estimation.losses import LOSSES
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point
from rdr_stream.estimation.steady import SteadySolver, sample_loss
from rdr_stream.plant.model import Plant

_CUTOFFS = np.linspace(0, 12, 601)


def derive_cutoff(plant: Plant) -> float:
    """Solve for the cutoff C, from how far each sample pulls the estimate towards itself.

    Let the estimate from all other samples have variance V, in sigmas squared. A sample that ends
    up r from the final estimate was r + V psi(r) / E[psi'] from that one, a distance which is
    normal with variance 1 + V / efficiency. For least squares this is exact. A redescending loss
    ignores a far sample, which is why its cutoff lies above the normal quantile.
    """
    samples, loss = plant.horizon, sample_loss(plant.method)
    if plant.method == "sim" and samples <= 2:
        loss = LOSSES["huber"]  # Step 1 cannot reject one of so few.
    leverage, sensors = np.unique(np.round(_leverages(plant), 2) / samples, return_counts=True)
    tested = leverage < 1
    if not tested.any():
        return -NormalDist().inv_cdf(min(plant.false_alarms / (2 * samples * sensors.sum()), 0.25))
    others = (leverage[tested] / (1 - leverage[tested]))[:, None]
    distance = _CUTOFFS + others * loss.psi(_CUTOFFS) / loss.slope
    # Where a falling psi folds the curve back, the residual jumps over the fold.
    distance = np.minimum.accumulate(distance[:, ::-1], axis=1)[:, ::-1]
    beyond = np.vectorize(math.erfc)(distance / np.sqrt(2 + 2 * others / loss.efficiency))
    alarms = samples * sensors[tested] @ beyond
    rarity = -np.log(np.maximum(alarms, 1e-300))
    return max(float(np.interp(-np.log(plant.false_alarms), rarity, _CUTOFFS)), _CUTOFFS[1])


def _leverages(plant: Plant) -> Floats:
    """Return the share of each sensor's error that stays in its estimate, at the guesses."""
    if plant.dynamics:  # As for an input, which its own samples in the window decide.
        return np.ones(len(plant.sensors))
    levels = starting_point(plant)[[sensor.variable for sensor in plant.sensors]]
    variance = SigmaModel(plant).at(levels) ** 2
    projector = SteadySolver(plant).projector()
    projector.weigh(variance, np.zeros(len(plant.nodes), bool))
    return np.clip(1 - variance * projector.information[: len(variance)], 0, 1)
