"""What benchmarks/files.py runs as programs of their own. None of them imports the product.

Each takes the readings' file, where to write, and a file of our results whose shape it copies.
"""

import csv
import json
import sys


def json_loop(data: str, output: str, like: str) -> None:
    """Read with csv, and write with json a result whose numbers cost one multiplication each."""
    with open(like) as ours:
        result = json.loads(ours.readlines(5_000_000)[-1])
    # An offset that is null or zero in ours is so here too, for it is quicker to write.
    offsets = {tag: sensor["offset"] for tag, sensor in result["sensors"].items()}
    learned = None not in offsets.values()
    with open(data, newline="") as source, open(output, "w") as target:
        rows = csv.reader(source)
        _, *tags = next(rows)
        for seq, (time, *cells) in enumerate(rows):
            values = list(zip(tags, map(float, cells), strict=True))
            result |= {
                "seq": seq,
                "time": time,
                "variables": {
                    tag: {"value": value * 0.9993, "sigma": value * 0.00517, "class": "redundant"}
                    for tag, value in values
                },
                "sensors": {
                    tag: {
                        "measured": value,
                        "location": value * 1.0007,
                        "state": "ok",
                        "offset": offsets[tag] and value * 0.0013,
                        "offset_sigma": offsets[tag] and value * 0.0031,
                        "widening": 1.0 if learned else None,
                    }
                    for tag, value in values
                },
                "outliers": [
                    {"tag": tag, "time": time, "value": value, "residual": value / 7}
                    for tag, value in values[:2]
                ],
                "global_test": {"statistic": seq / 7, "dof": 11, "limit": 19.675, "passed": True},
            }
            target.write(json.dumps(result, separators=(",", ":")) + "\n")


def polars_copy(data: str, output: str, like: str) -> None:
    """Read the file, and write as many columns of each type as ours, with nothing worked out."""
    import polars as pl

    columns = []
    for number, (name, kind) in enumerate(pl.read_parquet_schema(like).items()):
        tag, _, field = name.rpartition(".")
        if name == "time":
            column = pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%SZ", time_zone="UTC")
        elif kind == pl.Float64 and tag and field != "widening":
            column = pl.col(tag) * (1 + number / 997)
        else:
            column = pl.lit("ok" if kind == pl.String else 1).cast(kind)
        columns.append(column.alias(name))
    pl.scan_csv(data).select(columns).sink_parquet(output, compression="snappy")


if __name__ == "__main__":
    {"json": json_loop, "polars": polars_copy}[sys.argv[1]](*sys.argv[2:])
