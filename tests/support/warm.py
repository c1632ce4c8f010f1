"""Importing this loads the daemon and the compiled solvers, for processes to be forked from."""

import sys

import rdr_sim.cli
import rdr_stream.cli
import rdr_stream.daemon.service
from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import Reconciler


def main(arguments: list[str], program: str = "rdr-stream") -> None:
    sys.argv = [program, *arguments]
    {"rdr-stream": rdr_stream.cli, "rdr-sim": rdr_sim.cli}[program].main()


def _warm_up() -> None:
    plant = find_plant("smn")
    reconciler = Reconciler(plant)
    for scan in simulate(plant, {"scans": 60, "noise": {"k": 10}}):
        for reading in scan.readings:
            reconciler.push(reading)
    reconciler.restore(reconciler.snapshot())
    reconciler.flush_block().json_lines()
    reconciler.silence(1e6)


_warm_up()
