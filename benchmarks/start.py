"""The README's `reconcile` command, beside importing the libraries that it cannot do without.

All are programs of their own, with one BLAS thread, and take turns. The best CPU time of 15
counts. The compiled code is cached, and so is Python's bytecode, as in any install.
"""

import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import Figure, best_times, show
from benchmarks.release import ROOT

_IMPORTS = "import numpy, scipy.sparse, numba"
_AWAKE = """
import gc; gc.disable()
from numba.core.registry import cpu_target; cpu_target.target_context.refresh()
from rdr_stream.cli import main; main()
"""
"""The command, with the compiler loaded first as numba would have it. `jit` spares us that."""


def _children_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run() -> list[Figure]:
    example = [ROOT / "examples/steam.toml", ROOT / "examples/steam.csv"]
    command = [Path(sys.executable).with_name("rdr-stream"), "reconcile", *example, "-o", "out.csv"]
    report = ["--report", "report.html"]
    commands = {
        "": [sys.executable, "-c", _IMPORTS],
        "The README's example": [*command, *report],
        "The same without its report": command,
        "With its report, and the compiler": [sys.executable, "-c", _AWAKE, *command[1:], *report],
    }
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": env, "check": True, "capture_output": True}
        contenders = [partial(subprocess.run, each, **options) for each in commands.values()]
        best_times(*contenders, rounds=1)
        imports, *ours = best_times(*contenders, rounds=15, clock=_children_time)
    return [
        Figure(
            f"{name}, time against importing NumPy, scipy.sparse and numba",
            seconds / imports,
            at_most=target,
            detail=f"{seconds:.2f} s against {imports:.2f} s",
        )
        for name, seconds, target in zip(list(commands)[1:], ours, (2, 2, None), strict=True)
    ]


if __name__ == "__main__":
    show(run())
