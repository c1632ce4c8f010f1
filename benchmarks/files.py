"""`rdr-stream reconcile` on a long file, beside a loop that only reads and writes.

The file is the steam metering network (28 tags), wide, 100,000 scans, with a tenth of the samples
from a distribution ten times as wide. The plant has its defaults, so diagnosis is on. The bare
loop reads the file with the csv module and writes for each row, with json.dumps, a result of the
same shape whose numbers cost one multiplication each. The two outputs must be of the same size
within 5%, and hold the same measured values. Both run as programs of their own, start-up included,
and are timed by their CPU time, with the compiled code already cached.

The same command on the first tenth of the file gives the growth of time and of peak memory.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import Figure, show

SCANS = 100_000


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def bare_loop(data: str, output: str) -> None:
    with open(data, newline="") as source, open(output, "w") as target:
        rows = csv.reader(source)
        _, *tags = next(rows)
        for seq, (time, *cells) in enumerate(rows):
            values = list(zip(tags, map(float, cells), strict=True))
            result = {
                "format": 1,
                "plant": "smn",
                "seq": seq,
                "time": time,
                "status": "ok",
                "reason": None,
                "steady": True,
                "variables": {
                    tag: {"value": value * 0.9993, "sigma": value * 0.00517, "class": "redundant"}
                    for tag, value in values
                },
                "sensors": {
                    tag: {"measured": value, "location": value * 1.0007, "state": "ok"}
                    for tag, value in values
                },
                "outliers": [
                    {"tag": tag, "time": time, "value": value, "residual": value / 7}
                    for tag, value in values[:2]
                ],
                "faults": [],
                "events": [],
                "global_test": {"statistic": seq / 7, "dof": 11, "limit": 19.675, "passed": True},
            }
            target.write(json.dumps(result, separators=(",", ":")) + "\n")


def _cost(*command: str | Path) -> Cost:
    # A child's peak memory is never reported as less than its parent's, so this process imports
    # nothing of the product.
    child = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=Path(__file__).parents[1])
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def _check_alike(ours: Path, bare: Path) -> None:
    sizes = ours.stat().st_size, bare.stat().st_size
    assert abs(sizes[0] / sizes[1] - 1) < 0.05, f"the outputs differ in size: {sizes}"
    with ours.open() as first, bare.open() as second:
        for lines in islice(zip(first, second, strict=True), 0, None, 97):
            one, other = (
                [result["time"], *(sensor["measured"] for sensor in result["sensors"].values())]
                for result in map(json.loads, lines)
            )
            assert one == other, f"the outputs differ at {one[0]}"


def run() -> list[Figure]:
    programs = Path(sys.executable).parent
    with tempfile.TemporaryDirectory() as name:
        plant, long, short, ours, bare = (
            Path(name, file) for file in ("smn.toml", "long.csv", "short.csv", "a.jsonl", "b.jsonl")
        )
        plant.write_bytes(subprocess.check_output([programs / "rdr-sim", "show", "smn"]))
        _cost(programs / "rdr-sim", "replay", "smn", f"--scans={SCANS}", "--k=10", "--to", long)

        def reconcile_first(scans: int) -> Cost:
            with long.open() as whole:
                short.write_text("".join(islice(whole, 1 + scans)))
            return _cost(programs / "rdr-stream", "reconcile", plant, short, "-o", ours)

        reconcile_first(500)  # Fills the cache of compiled code.
        tenth = reconcile_first(SCANS // 10)
        full = _cost(programs / "rdr-stream", "reconcile", plant, long, "-o", ours)
        code = "import sys; from benchmarks.files import bare_loop; bare_loop(*sys.argv[1:])"
        peer = _cost(sys.executable, "-c", code, long, bare)
        _check_alike(ours, bare)
    return [
        Figure(
            f"reconcile, {SCANS:,} SMN scans, time against a bare csv and json.dumps loop",
            full.seconds / peer.seconds,
            at_most=2,
            detail=f"{full.seconds:.1f} s against {peer.seconds:.1f} s",
        ),
        Figure(
            "reconcile, time for a file ten times as long",
            full.seconds / tenth.seconds,
            at_most=12,
            detail=f"{full.seconds:.1f} s against {tenth.seconds:.1f} s",
        ),
        Figure(
            "reconcile, peak memory for a file ten times as long",
            full.megabytes / tenth.megabytes,
            at_most=1.2,
            detail=f"{full.megabytes:.0f} MB against {tenth.megabytes:.0f} MB",
        ),
    ]


if __name__ == "__main__":
    show(run())
