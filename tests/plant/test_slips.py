"""The engineering keys as people type them give the same plant, or a message with the cause."""

from pathlib import Path

import pytest

from rdr_stream import InputError, load_plant

EXAMPLES = Path(__file__).parents[2] / "examples"


def edited(folder, example, old, new):
    text = (EXAMPLES / f"{example}.toml").read_text("utf-8")
    assert old in text
    (path := folder / "plant.toml").write_text(text.replace(old, new, 1), "utf-8")
    return load_plant(path)


@pytest.mark.parametrize(
    ("example", "old", "new", "message"),
    [
        ("flotation", '["Cu"]', '["cu"]', 'is ".*cu" by the nodes'),
        ("flotation", '"feed.Cu" =', '"feed.cu" =', 'is "feed.Cu" by the nodes'),
        ("flotation", '["Cu"]', '["Cu, Zn"]', "not one name"),
        ("flotation", '"feed.Cu" =', "feed.Cu =", "with a dot in quotes"),
        ("flotation", '"Belt scale"', '"6" belt"', "in single ones"),
        ("tank-farm", '"P-1A.RUN"', '"P-1A.RUN "', "a space at one end"),
        ("tank-farm", '"V1 + V2"', '"inventory = V1 + V2"', 'takes no "="'),
        ("tank-farm", '"1d"', '"1M"', "months or minutes"),
        ("tank-farm", '"1d"', "1", "less than a scan"),
        ("tank-farm", '"06:00"', "06:00", "in quotes"),
        ("tank-farm", '"Europe/Berlin"', '"UTC+1"', r"'UTC\+1'\. Use"),
        ("tank-farm", "1e6", "1,000,000", "without separators"),
        ("tank-farm", "1e6", "10^6", "no arithmetic"),
        ("tank-farm", "[0, 2, 12]", "[0; 2; 12]", "a list like"),
        ("tank-farm", "[0, 2, 12]", "(0, 2, 12)", "a list like"),
    ],
)
def test_a_slip_is_named(tmp_path, example, old, new, message):
    with pytest.raises(InputError, match=message):
        edited(tmp_path, example, old, new)


def test_an_accuracy_may_be_typed_in_capitals_or_full_width(tmp_path):
    typed = edited(tmp_path, "tank-farm", '"1% of 80"', '"1\uff05\xa0OF  80"')
    assert typed.sensors == load_plant(EXAMPLES / "tank-farm.toml").sensors
