"""The first release, installed from this repository's history to stand beside today's code."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "b901e18"
ROOT = Path(__file__).parents[1]


def release_environment() -> dict[str, str]:
    """Return the environment in which `python -P` imports that release, on today's libraries."""
    folder = Path(sys.prefix, f"release-{RELEASE}")
    if not (folder / "rdr_stream").exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"This clone lacks commit {RELEASE}. Run: git fetch --unshallow")
        with tempfile.TemporaryDirectory() as source:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(source, filter="data")
            install = ["install", "--quiet", "--disable-pip-version-check", "--no-deps"]
            subprocess.check_call([sys.executable, "-m", "pip", *install, "-t", folder, source])
    return os.environ | {"PYTHONPATH": str(folder)}
