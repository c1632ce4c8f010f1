"""The plants and scenarios that ship with the simulator. They are files like a user's."""

import os
from pathlib import Path

from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.plant.load import load_plant
from rdr_stream.plant.model import Plant


def find_plant(name_or_path: str | Path) -> Plant:
    return load_plant(plant_path(name_or_path))


def plant_path(name: str | Path) -> Path:
    """Return the file of a benchmark plant, or the path that the user gave."""
    return _find(name, "plant")


def scenario_path(name: str | Path) -> Path:
    """Return the file of a benchmark's scenario, or the path that the user gave."""
    return _find(name, "scenario")


def shipped(what: str) -> dict[str, Path]:
    """Return each benchmark's "plant" or "scenario" file, by the benchmark's name."""
    folder = Path(__file__).parent / f"{what}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _find(name: str | Path, what: str) -> Path:
    files = shipped(what)
    if isinstance(name, str) and name.lower() in files:
        return files[name.lower()]
    if os.path.exists(name):
        return Path(name)
    raise InputError(
        f"{name}: no such {what} file{did_you_mean(str(name), files)} "
        f"Give a file's path, or one of: {', '.join(files)}."
    )
