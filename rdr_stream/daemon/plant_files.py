"""The plant files that the settings name: found, loaded, and loaded again on request."""

import glob
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.errors import InputError
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant
from rdr_stream.tomlfile import read_toml

log = logging.getLogger(__name__)


class _Loaded(NamedTuple):
    table: dict[str, Any]
    plant: Plant


class PlantFiles:
    def __init__(self, patterns: Iterable[str], settings_path: Path) -> None:
        """Raises InputError for the first file that is wrong."""
        self._patterns, self._settings_path = list(patterns), settings_path
        self._loaded: dict[Path, _Loaded] = {}
        names: dict[str, Path] = {}
        for path in self._find():
            loaded = self._loaded[path] = self._load(path)
            _claim(names, loaded.plant, path)

    @property
    def plants(self) -> list[Plant]:
        return [loaded.plant for loaded in self._loaded.values()]

    def path_of(self, name: str) -> Path | None:
        return next((path for path, at in self._loaded.items() if at.plant.name == name), None)

    def reload(self) -> tuple[list[Plant], bool]:
        """Take every good file; a bad one keeps its old model. Also say if all were good."""
        try:
            paths = self._find()
        except InputError as error:
            log.error("Reload refused, and all plants run on as they were. %s", error)
            return self.plants, False
        old, new, is_whole = self._loaded, {}, True
        # A running plant keeps its name against a copy of its file.
        names = {old[path].plant.name: path for path in paths if path in old}
        for path in paths:
            try:
                new[path] = self._try(path, names)
            except Exception as error:
                is_whole = False
                if path in old:
                    new[path] = old[path]
                fate = "The old model runs on" if path in old else "It is left out"
                trace = None if isinstance(error, InputError) else error
                log.error("Reload refused a file. %s. %s", fate, error, exc_info=trace)
        self._loaded = new
        changed = sum(loaded is not old.get(path) for path, loaded in new.items())
        gone = len(old.keys() - new.keys())
        log.info("Reloaded the plant files: %d new or changed, %d gone.", changed, gone)
        return self.plants, is_whole

    def _try(self, path: Path, names: dict[str, Path]) -> _Loaded:
        loaded = self._load(path)
        if loaded is not self._loaded.get(path):
            Reconciler(loaded.plant)
            _claim(names, loaded.plant, path)
        return loaded

    def _load(self, path: Path) -> _Loaded:
        table, known = read_toml(path), self._loaded.get(path)
        # Compared as text, because the order of the keys is the order in the results.
        if known is not None and repr(known.table) == repr(table):
            return known
        return _Loaded(table, compile_plant(table, str(path)))

    def _find(self) -> list[Path]:
        folder, found = self._settings_path.parent, dict[str, Path]()
        itself = os.path.realpath(self._settings_path)
        for pattern in map(os.path.expanduser, self._patterns):
            if (folder / pattern).is_dir():
                pattern = os.path.join(glob.escape(pattern), "*.toml")
            if not glob.has_magic(pattern) or (folder / pattern).exists():
                paths = [folder / pattern]
            else:
                matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
                paths = [folder / match for match in matches if (folder / match).is_file()]
                paths = [path for path in paths if os.path.realpath(path) != itself]
            if not paths:
                raise InputError(
                    f'{self._settings_path}: plants: "{pattern}" matches no file. '
                    f"A relative path starts at {folder.absolute()}."
                )
            for path in paths:
                found.setdefault(os.path.realpath(path), path)
        return list(found.values())


def _claim(names: dict[str, Path], plant: Plant, path: Path) -> None:
    if (other := names.setdefault(plant.name, path)) != path:
        raise InputError(
            f'{path}: name: "{plant.name}" is also the name in {other}. Give each plant its own.'
        )
