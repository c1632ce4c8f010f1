"""`rdr-stream reconcile` from file to file, beside the first release and beside bare copying.

The file is the steam metering network (28 tags), wide, a million scans, with a tenth of the samples
from a distribution ten times as wide. Its first 20,000 are simulated, and then repeated under later
times. The plant has its defaults, so diagnosis is on. Every contender is a program of its own,
start-up included, timed by the CPU time of all its threads, with the compiled code cached.

The release takes minutes for the whole file, so it runs on a tenth and only the time beyond its
start-up is multiplied. It takes three turns with today's code, and the best of each counts.
JSON Lines are written for a tenth of the file, which gives 0.7 GB; the bare loop's output must be
of the same size within 5%, and hold the same measured values.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import Figure, show
from benchmarks.release import RELEASE, ROOT, release_environment

SCANS = 1_000_000

_SIMULATED, _TURNS = 20_000, 3
_RECONCILE = (sys.executable, "-P", "-c", "from rdr_stream.cli import main; main()", "reconcile")
_PEER = (sys.executable, "-m", "benchmarks.files_peers")


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def _cost(*command: str | Path, env: dict[str, str] | None = None) -> Cost:
    # A child's peak memory is never reported as less than its parent's, so this process imports
    # nothing of the product.
    child = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=ROOT, env=env)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


class _Files:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.plant = folder / "smn.toml"
        self._simulated = folder / "simulated.csv"
        simulator = Path(sys.executable).with_name("rdr-sim")
        self.plant.write_bytes(subprocess.check_output([simulator, "show", "smn"]))
        _cost(
            simulator, "replay", "smn", f"--scans={_SIMULATED}", "--k=10", "--to", self._simulated
        )

    def readings(self, scans: int) -> Path:
        path, start = self.folder / f"{scans}.csv", datetime(2026, 1, 1)
        if not path.exists():
            with path.open("w") as file:
                file.write(next(rows := self._rows()))
                for n, row in enumerate(islice(rows, scans)):
                    time = (start + timedelta(seconds=n)).isoformat()
                    file.write(f"{time}Z,{row.partition(',')[2]}")
        return path

    def _rows(self) -> Iterator[str]:
        for turn in range(SCANS // _SIMULATED):
            with self._simulated.open() as file:
                yield from islice(file, turn > 0, None)

    def reconcile(self, scans: int, output: str, env: dict[str, str] | None = None) -> Cost:
        return _cost(
            *_RECONCILE, self.plant, self.readings(scans), "-o", self.folder / output, env=env
        )

    def peer(self, name: str, scans: int, like: str) -> Cost:
        paths = self.readings(scans), self.folder / f"bare-{like}", self.folder / like
        return _cost(*_PEER, name, *paths)


def _ratio(name: str, first: float, second: float, unit: str = "s", **target: float) -> Figure:
    digits = 2 if unit == "s" else 0
    detail = f"{first:.{digits}f} {unit} against {second:.{digits}f} {unit}"
    return Figure(name, first / second, detail=detail, **target)  # type: ignore[arg-type]


def _parquet(files: _Files) -> Iterator[Figure]:
    release = release_environment()
    for env in (None, release):
        files.reconcile(500, "out.parquet", env)  # Fills the cache of compiled code.
    runs = (500, release), (SCANS // 10, release), (SCANS // 10, None), (SCANS, None)
    turns = [[files.reconcile(n, "out.parquet", env) for n, env in runs] for _ in range(_TURNS)]
    start, tenth, short, full = map(min, *turns)
    bare = files.peer("polars", SCANS, "out.parquet")
    what = f"{SCANS:,} SMN scans from CSV to Parquet"
    then = start.seconds + 10 * (tenth.seconds - start.seconds)
    yield _ratio(f"{what}, rate against {RELEASE}", then, full.seconds, at_least=10)
    yield _ratio(f"{what}, time against Polars' copy", full.seconds, bare.seconds, at_most=3)
    sizes = full.megabytes, short.megabytes
    yield _ratio("Peak memory for a file ten times as long", *sizes, "MB", at_most=1.2)
    for path in (*files.folder.glob("*.parquet"), files.readings(SCANS)):
        path.unlink()


def _json_lines(files: _Files) -> Iterator[Figure]:
    scans = SCANS // 10
    files.reconcile(500, "out.jsonl")
    ours, bare = files.reconcile(scans, "out.jsonl"), files.peer("json", scans, "out.jsonl")
    _check_alike(files.folder / "out.jsonl", files.folder / "bare-out.jsonl")
    name = f"{scans:,} SMN scans to JSON Lines, time against a bare csv and json loop"
    yield _ratio(name, ours.seconds, bare.seconds, at_most=0.5)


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


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        files = _Files(Path(name))
        yield from _parquet(files)
        yield from _json_lines(files)


if __name__ == "__main__":
    show(run())
