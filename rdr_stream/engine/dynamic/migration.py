"""Reads what a dynamic estimator stored in snapshot format 1."""

import math
from typing import Any

import numpy as np

from rdr_stream.engine.dynamic.seam import Digest, Finding


def digest_of_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Return it as the state of another plant, of which only the digest applies.

    Format 1 had a window in either mode. With diagnosis its causes were the sensors and then the
    places in "leaks".
    """
    names, watch, sensors = state["identity"][0], state["watch"] or {}, len(state["checked"])
    findings = [Finding("frozen", [i], math.nan, at) for i, at in watch.get("stuck", {}).items()]
    for case in watch.get("cases", ()):
        kind = "leak" if case["causes"][0] >= sensors else "drift" if case["drifts"] else "bias"
        if case["shown"]:
            findings.append(Finding(kind, case["causes"], case["size"], case["since"]))
    sigmas = np.where(state["classes"] == 3, math.inf, state["sigmas"][: len(names)])
    time, values = state["window"]["time"].item(-1), state["anchor"][: len(names)]
    digest = Digest(time, state["unbroken"], values, sigmas, findings)
    stored = {"variables": names, "sensors": sensors, "places": watch.get("leaks", [])}
    return stored | {"fingerprint": None, "digest": digest._asdict()}
