"""What a plant file says of an instrument."""

import math

import pytest

from rdr_stream import InputError
from rdr_stream.plant.load import compile_plant


def sensor(**keys):
    table = {
        "name": "p",
        "variables": {"a": {"unit": "kg/h"}},
        "sensors": {"a": keys, "b": {"sigma": 1}},
        "equations": {"same": "a = b"},
    }
    return compile_plant(table).sensors[0]


@pytest.mark.parametrize(
    ("accuracy", "sigma", "share"),
    [(1.96, 1000, 0), ("±0.98%", None, 0.005), ("0.49% of 400", 1000, 0)],
)
def test_an_accuracy_is_the_interval_at_95_percent(accuracy, sigma, share):
    made = sensor(accuracy=accuracy, unit="t/h")
    assert made.share == pytest.approx(share)
    assert sigma is None or made.sigma == pytest.approx(sigma)


def test_noise_is_converted_and_the_range_is_not():
    made = sensor(sigma=2, noise=0.5, lag="40s", range=[0, 400], unit="t/h", description="Feed")
    assert (made.noise, made.lag, made.low, made.high) == (500, 40, 0, 400)
    assert made.description == "Feed"
    bare = sensor(sigma=2)
    assert (bare.noise, bare.lag, bare.low, bare.high) == (None, None, -math.inf, math.inf)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "sigma is missing"),
        ({"sigma": 1, "accuracy": 2}, "Keep one"),
        ({"accuracy": "2 of 400"}, "share of a span"),
        ({"sigma": 1, "noise": 2}, "cannot be larger"),
        ({"sigma": 1, "range": [5, 5]}, "range must rise"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(InputError, match=rf"sensors\.a.*{words}"):
        sensor(**keys)
