"""The manual's samples are read as it says, and its output samples have the published fields."""

import json
import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from rdr_stream.engine.reading import Reading
from rdr_stream.engine.result import Event, Result
from rdr_stream.formats.messages.encoders import DeadLetter, FlatResult
from tests.support.gateways import decode

INPUT, OUTPUT = (Path(__file__).parents[2] / "docs/messages.md").read_text().split("\n## Results")
SAMPLE = re.compile(r"(?:```toml\n([^`]*)```\n)?```(?:json|text)\n([^`]*)```")


@pytest.mark.parametrize(("table", "message"), SAMPLE.findall(INPUT))
def test_every_input_sample_is_the_same_reading(table, message):
    settings = tomllib.loads(table)
    readings = decode(message.encode(), "site/FI-101.PV", **settings)
    assert readings == [Reading("FI-101.PV", 1772352000, 101.3)]


def test_output_samples_have_exactly_the_published_fields():
    kinds = [Result, FlatResult, Event, DeadLetter]
    for kind, (_, text) in zip(kinds, SAMPLE.findall(OUTPUT), strict=True):
        assert msgspec.to_builtins(msgspec.json.decode(text, type=kind)) == json.loads(text)
