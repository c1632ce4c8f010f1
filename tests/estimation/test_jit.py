"""`kernel` and `Bundle` must change no result, and free no array."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rdr_stream.arrays import Floats
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.jit import kernel


class Pair(Bundle):
    left: Floats
    right: Floats


@kernel
def _tail(values, skip=1):
    if skip > len(values):
        raise ValueError("too short")
    return values[skip:]


@kernel
def _first(values):
    rest = values[0:]
    return rest[0]


@kernel
def _pass_around(values, skip):
    return _tail(_tail(values), skip=skip), _first(values)


@kernel
def _copy_across(pair):
    pair.right[0] = _first(pair.left) + len(pair.left)


def test_calls_between_kernels_keep_defaults_keywords_errors_and_references():
    values = np.arange(5.0)
    references = sys.getrefcount(values)
    for _ in range(3):
        tail, first = _pass_around(values, 2)
        assert (tail.tolist(), first) == ([3, 4], 0)
    del tail
    assert sys.getrefcount(values) == references
    with pytest.raises(ValueError, match="too short"):
        _pass_around(values, 9)


def test_a_kernel_sees_the_array_that_a_bundle_holds_now():
    pair = Pair()
    pair.allocate(1, "left right")
    pair.left = np.array([10.0, 20.0])
    _copy_across(pair)
    assert pair.right[0] == 12
    with pytest.raises(TypeError, match="addresses"):
        copy.deepcopy(pair)


def test_cached_code_is_reused_until_a_kernel_that_it_calls_is_edited(tmp_path):
    header = "from rdr_stream.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
    (tmp_path / "caller.py").write_text(
        header.format("from callee import inner", "outer", "inner()")
    )
    program = "import logging, caller; logging.basicConfig(level='INFO'); print(caller.outer())"
    seen = []
    for answer in (1, None, 22):
        if answer:
            (tmp_path / "callee.py").write_text(header.format("", "inner", answer))
        done = subprocess.run(
            [sys.executable, "-c", program],
            cwd=tmp_path,
            env=os.environ | {"NUMBA_DISABLE_JIT": "0"},
            capture_output=True,
            text=True,
        )
        seen.append((done.stdout.strip(), "Compiling the solvers" in done.stderr))
    assert seen == [("1", True), ("1", False), ("22", True)]


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_the_next(tmp_path):
    source = "from rdr_stream.jit import kernel\n@kernel\ndef answer():\n    return {}\n"
    (tmp_path / "solver.py").write_text(source.format(1))
    upgrade = f"open('solver.py', 'w').write({source.format(22)!r})"
    seen = [
        subprocess.check_output(
            [sys.executable, "-c", f"import solver; {between}; print(solver.answer())"],
            cwd=tmp_path,
        )
        for between in (upgrade, "pass")
    ]
    assert list(map(int, seen)) == [1, 22]


def test_the_engine_gives_the_same_without_the_compiler():
    program = (
        "from benchmarks.diagnosis import Run\n"
        "bias = {'kind': 'bias', 'sensor': 'F8', 'sigmas': 8, 'start': 15}\n"
        "last = Run.of(0, scans=30, noise={'k': 10}, faults=[bias]).results[-1]\n"
        "print(last.faults[0].suspects, *(f'{e.value:.6g}' for e in last.variables.values()))"
    )
    compiled, stepwise = (
        subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", program],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"NUMBA_DISABLE_JIT": off},
            text=True,
        )
        for off in "01"
    )
    assert stepwise == compiled and compiled.startswith("['F8']")


def test_cached_code_loads_without_the_compiler_which_still_serves_other_programs(tmp_path):
    source = "from rdr_stream.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    (tmp_path / "solver.py").write_text(source)
    program = (
        "import sys, numba, numpy, solver\n"
        "print(solver.twice(2), 'numba.np.linalg' in sys.modules, solver.twice(1.5))\n"
        "print(numba.cfunc('f8(f8)')(lambda x: numpy.sort(numpy.full(2, x))[0]).ctypes(7))"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_DISABLE_JIT": "0"}, "text": True}
    seen = [subprocess.check_output([sys.executable, "-c", program], **options) for _ in range(2)]
    assert [each.split() for each in seen] == [
        ["4", awake, "3.0", "7.0"] for awake in ("True", "False")
    ]
