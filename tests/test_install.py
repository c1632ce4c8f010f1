"""The product as a user installs it, away from this tree.

Each install gets a virtual environment of its own, which borrows the dependencies of this one.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from numba.core.caching import InTreeCacheLocator

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import Reconciler
from rdr_stream.estimation.losses import loss_at
from tests.support.programs import need

ROOT = Path(__file__).parents[1]
PACKAGES = {"rdr_stream": ROOT / "rdr_stream", "rdr_sim": ROOT / "simulators/rdr_sim"}
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
NUMERICAL = {"casadi", "llvmlite", "matplotlib", "numba", "numpy", "pint", "pyarrow", "scipy"}
ARITHMETIC = ("OPENBLAS_", "MKL_", "OMP_", "NPY_", "NUMBA_CPU_", "NUMBA_ENABLE_", "GLIBC_TUNABLES")
"""Variables that choose kernels and threads. Only processes that agree on them agree to the bit."""
ONE_KERNEL = "from rdr_stream.estimation.losses import loss_at; print(loss_at(0, 2.0))"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


class Install:
    def __init__(self, folder, requirement):
        self.folder = folder
        venv.create(folder, symlinks=True)
        self.site = Path(sysconfig.get_path("purelib", vars={"base": folder}))
        # A folder named in a .pth file has its own ignored, so the editable install stays out.
        (self.site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        install = ["install", *OFFLINE, "--ignore-installed", "--no-compile", requirement]
        self.run("python", "-m", "pip", *install)

    def run(self, program, *arguments, **variables):
        own = {"PATH": os.environ["PATH"], "HOME": self.folder, "PYTHONDONTWRITEBYTECODE": "1"}
        own |= {name: value for name, value in os.environ.items() if name.startswith(ARITHMETIC)}
        return run(self.folder / "bin" / program, *arguments, cwd=self.folder, env=own | variables)

    def files(self):
        return {name: files_in(self.site / name) for name in PACKAGES}

    def forbid_caches(self):
        """Put a file where each cache folder would go. Unlike a mode, that stops root too."""
        for name in PACKAGES:
            for folder in {path.parent for path in (self.site / name).rglob("*.py")}:
                (folder / "__pycache__").touch()


def files_in(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


def sources(clone):
    return {name: files_in(clone / path.relative_to(ROOT)) for name, path in PACKAGES.items()}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The tree as it stands, in a repository of its own."""
    clone = tmp_path_factory.mktemp("clone")
    for folder in PACKAGES.values():
        without_caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(folder, clone / folder.relative_to(ROOT), ignore=without_caches)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    git = [need("git"), "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "All"]):
        run(*git, *step, cwd=clone, env={"PATH": os.environ["PATH"]})
    return clone


@pytest.fixture(scope="module")
def read_only(clone, tmp_path_factory):
    """Installed from a built wheel, where no compiled code can be kept."""
    wheels = tmp_path_factory.mktemp("wheels")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", wheels, cwd=clone)
    install = Install(tmp_path_factory.mktemp("from-wheel"), next(wheels.glob("*.whl")))
    install.forbid_caches()
    return install


def test_an_install_from_a_git_url_is_whole_and_its_help_imports_no_numerical_library(
    clone, tmp_path
):
    install = Install(tmp_path, f"git+{clone.as_uri()}")
    assert install.files() == sources(clone)
    for program, command in (("rdr-stream", "reconcile"), ("rdr-sim", "replay")):
        done = install.run(program, "--help", PYTHONPROFILEIMPORTTIME="1")
        imported = {line.split()[-1].split(".")[0] for line in done.stderr.splitlines()}
        assert command in done.stdout and "typer" in imported
        assert not imported & NUMERICAL
    assert 'name = "cstr"' in install.run("rdr-sim", "show", "cstr").stdout


def test_a_read_only_install_from_a_wheel_reconciles_with_cached_code(clone, read_only, tmp_path):
    plant = find_plant("smn")
    reconciler = Reconciler(plant)
    scans = simulate(plant, {"scans": 20}, 0)
    expected = [result for scan, _ in scans for each in scan for result in reconciler.push(each)]
    last = reconciler.flush_block()
    assert last.json_lines()
    expected += last
    # What that has compiled goes into the user's cache, where an earlier run would have left it.
    cache = tmp_path / "cache"
    for index in PACKAGES["rdr_stream"].rglob("__pycache__/*.nb[ic]"):
        installed = read_only.site / index.parent.relative_to(ROOT)
        folder = cache / "numba" / InTreeCacheLocator.get_suitable_cache_subpath(installed)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(index, folder)

    data, results = tmp_path / "readings.jsonl", tmp_path / "results.jsonl"
    plant_file = read_only.site / "rdr_sim/plants/smn.toml"
    settings = {"XDG_CACHE_HOME": cache, "NUMBA_DEBUG_CACHE": "1"}
    read_only.run("rdr-sim", "replay", "smn", "--scans", "20", "--to", data, **settings)
    log = read_only.run("rdr-stream", "reconcile", plant_file, data, "-o", results, **settings)

    values = [json.loads(line)["variables"] for line in results.read_text().splitlines()]
    assert values == [result.to_dict()["variables"] for result in expected]
    assert f"data loaded from '{cache}" in log.stdout and "data saved" not in log.stdout
    assert read_only.files() == sources(clone)


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_compiles_into_the_users_cache_or_else_for_itself(
    read_only, tmp_path, has_home
):
    home = tmp_path if has_home else os.devnull
    assert read_only.run("python", "-c", ONE_KERNEL, HOME=home).stdout == f"{loss_at(0, 2.0)}\n"
    assert any(tmp_path.rglob("*loss_at*.nbc")) == has_home
