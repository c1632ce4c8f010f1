"""The tests that diagnosis builds on, against the textbook's dense formulas."""

import numpy as np
import pytest
from scipy.linalg import null_space

from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.load import compile_plant
from tests.support.reference_solvers import jacobian_at
from tests.support.windows import noisy_window, random_network


@pytest.mark.parametrize("seed", range(12))
def test_scores_information_and_groups(seed):
    rng = np.random.default_rng(seed)
    table, truth = random_network(rng, 10, 0.1 * (seed % 4))
    for name, node in list(table["nodes"].items())[::3]:  # A closed circuit could show no leak.
        node["out"].append(f"draw{name}")
        table["sensors"][f"draw{name}"], truth = {"sigma": 0.1}, np.r_[truth, 0.0]
    table["sensors"]["spare"] = {"variable": "F0", "sigma": 0.3}
    plant = compile_plant(table)
    window = noisy_window(plant, truth, rng, 0, 1)
    variance, sensors = window.sigma**2, len(plant.sensors)

    # Each sensor gets a row "variable - reading = 0". Then every variable is eliminated.
    balances = jacobian_at(plant, truth)[1]
    picks = np.eye(len(truth))[[sensor.variable for sensor in plant.sensors]]
    combinations = null_space(np.vstack([-picks, balances]).T).T
    of_sensors, of_leaks = combinations[:, :sensors], combinations[:, sensors:]
    effects = np.hstack([of_sensors, of_leaks])
    inverse = np.linalg.inv(of_sensors * variance @ of_sensors.T)
    imbalances = of_sensors @ window.location

    projector = SteadySolver(plant).projector()
    projector.weigh(variance, window.open_nodes)
    statistic = projector.score(window.location)
    assert projector.scores == pytest.approx(effects.T @ inverse @ imbalances, abs=1e-8)
    assert projector.information == pytest.approx(np.diag(effects.T @ inverse @ effects), abs=1e-8)
    assert statistic == pytest.approx(imbalances @ inverse @ imbalances)
    assert projector.dof == len(combinations)

    lengths, labels = np.linalg.norm(effects, axis=0), projector.groups()
    seen = lengths > 1e-9
    directions = effects[:, seen] / lengths[seen]
    assert ((labels >= 0) == seen).all()
    alike = np.abs(directions.T @ directions) > 1 - 1e-9
    assert ((labels[seen, None] == labels[seen]) == alike).all()
