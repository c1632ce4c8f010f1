"""The page's files, which ship in the wheel, and the same files joined for the report."""

import re
from functools import cache
from importlib.resources import files

MEDIA_TYPES = {
    "css": "text/css; charset=utf-8",
    "html": "text/html; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./([\w-]+\.js)";\n', re.MULTILINE)
_EXPORT = re.compile(r"^export ", re.MULTILINE)


@cache
def static_files() -> dict[str, str]:
    """Return each file's text by its name. A request is looked up here, never on the disk."""
    return {
        entry.name: entry.read_text(encoding="utf-8")
        for entry in (files("rdr_stream.web") / "static").iterdir()
        if entry.name.rpartition(".")[2] in MEDIA_TYPES
    }


def joined_script(entry: str) -> str:
    """Return a module and all that it imports as one script.

    The modules then share one scope, so their top-level names must differ, and they may use only
    `import { a, b } from "./file.js";` and `export` before a declaration.
    """
    parts: dict[str, str] = {}

    def include(name: str) -> None:
        source = static_files()[name]
        for imported in _IMPORT.findall(source):
            if imported not in parts:
                include(imported)
        parts[name] = _EXPORT.sub("", _IMPORT.sub("", source))

    include(entry)
    return "\n".join(parts.values())
