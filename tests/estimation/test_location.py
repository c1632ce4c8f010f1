from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from rdr_stream.estimation.location import biweight_location, median


def location(values, sigma=1.0):
    values = np.array(values, float)
    return biweight_location(values, len(values), sigma, float(np.median(values)))


@pytest.mark.parametrize("n", [*range(1, 15), 50, 51, 1000])
def test_median_is_numpys_with_ties_and_any_order(n):
    rng = np.random.default_rng(n)
    for values in (rng.normal(size=n), rng.integers(3, size=n) * 1.0, np.arange(n) * -1.0):
        padded = np.r_[values, -1e9]
        assert median(padded, n) == pytest.approx(np.median(values), abs=1e-15)
        assert (padded[:n] == values).all()


@pytest.mark.parametrize("n", range(1, 11))
def test_median_is_right_on_every_row_of_zeros_and_ones(n):
    """A comparison network that gets all of these right gets every row right."""
    for row in np.array(list(product((0.0, 1.0), repeat=n))):
        assert median(row, n) == np.median(row)


def test_location_is_the_first_minimum_downhill_from_the_median():
    rng = np.random.default_rng(0)
    for _ in range(400):
        n = rng.integers(2, 16)
        values = rng.normal(size=n) * np.where(rng.random(n) < 0.3, 6, 1)

        def pull(at, values=values):
            r = values - np.asarray(at)[..., None]
            return (r * np.maximum(1 - (r / 4.68) ** 2, 0) ** 2).sum(axis=-1)

        expected = np.median(values)
        if abs(pull(expected)) > 1e-9:
            path = expected + np.sign(pull(expected)) * np.arange(0, 12, 0.01)
            turn = np.argmax(np.sign(pull(path)) != np.sign(pull(expected)))
            expected = brentq(pull, path[turn - 1], path[turn])
        assert location(values) == pytest.approx(expected, abs=5e-5)


def test_the_median_stands_where_every_weight_is_zero():
    assert location([0, 0, 20, 20]) == 10


def test_a_wild_sample_has_no_pull_and_a_high_level_costs_no_accuracy():
    good = [0.3, -0.5, 1.1, 0.2, -0.9]
    assert location([*good, 1e30]) == pytest.approx(location(good), abs=1e-5)
    assert location(4e6 + 1e-3 * np.array(good), 1e-3) - 4e6 == pytest.approx(
        1e-3 * location(good), abs=1e-8
    )
