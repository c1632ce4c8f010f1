"""The report of a run, as one HTML file that needs nothing else."""

import base64
import hashlib
import html
from string import Template

import msgspec

from rdr_stream.audit.audit import Audited
from rdr_stream.engine.results import Results
from rdr_stream.plant.model import Plant
from rdr_stream.web.assets import joined_script, static_files
from rdr_stream.web.report.audit_section import audit_section
from rdr_stream.web.report.digest import Digest
from rdr_stream.web.report.findings import findings

_STYLES = ("base.css", "drawing.css", "report.css")


class Report:
    """Give it blocks of a plant's results in order, then take its HTML. Its memory is bounded."""

    def __init__(self, plant: Plant) -> None:
        self._digest = Digest(plant)

    def record(self, results: Results) -> None:
        self._digest.record(results)

    def html(self, audited: Audited | None = None) -> str:
        content = findings(self._digest)
        content["audit"] = audited and audit_section(self._digest, audited)
        files = static_files()
        script = joined_script("report.js")
        style = "\n".join(files[name] for name in _STYLES)
        # With every "<" escaped, no name can close the element that holds the data.
        data = msgspec.json.encode(content).decode().replace("<", "\\u003c")
        return Template(files["report.html"]).substitute(
            name=html.escape(self._digest.plant.name),
            style=style,
            style_hash=_hash(style),
            script=script,
            script_hash=_hash(script),
            data=data,
        )


def _hash(text: str) -> str:
    """Return the form in which a content security policy allows exactly this text."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
