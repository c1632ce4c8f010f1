"""The table of everyday units agrees with Pint to the last digit, as stored snapshots need."""

from itertools import permutations

from rdr_stream.plant import units
from rdr_stream.plant.everyday_units import SIZES


def outcome(source, target):
    try:
        return units.conversion.__wrapped__(source, target)
    except units.DimensionError:
        return None


def test_the_table_gives_what_pint_gives(monkeypatch):
    quick = {pair: outcome(*pair) for pair in permutations(SIZES, 2)}
    monkeypatch.setattr(units, "SIZES", {})
    assert quick == {pair: outcome(*pair) for pair in quick}
    assert quick["kg/h", "t/h"] == (0.001, 0)
