"""An audit's outcome, for a terminal."""

from collections.abc import Iterator, Sequence

from rdr_stream.audit.outcome import LeftOut, Meter, Outcome, Twins
from rdr_stream.audit.trial import Z95
from rdr_stream.formats.files.tally import counted, listed, printable
from rdr_stream.formats.survey_text import table

_MOST_ROWS = 60
_NOTHING = "-"
_ADVICE = {
    "suspect": "A fault named {} for part of the log. The report tells when, and its size.",
    "too small": "The data contradict the sigma of {}, so it was widened. Check the meter, or "
    "raise its sigma.",
    "contradicted": "Most readings of {} lie over 3 sigmas from the reconciled value. Look for a "
    "fault, a missing stream or a sigma that is too small.",
    "unchecked": "Nothing checks {}, so an offset would go unseen.",
    "no readings": "The log has no good reading of {}.",
}


def audit_lines(outcome: Outcome) -> Iterator[str]:
    meters = outcome.meters
    shown = meters
    if len(meters) > _MOST_ROWS:
        shown = sorted(meters, key=lambda meter: meter.doubt, reverse=True)[:_MOST_ROWS]
    passed = outcome.global_test_passed
    test = "" if passed is None else f"the global test passed in {_percent(passed)}, and "
    yield (
        f"{printable(outcome.plant)}: {counted(len(meters), 'meter')}. Of "
        f"{counted(outcome.scans, 'scan')}, {test}a fault was in force in "
        f"{_percent(outcome.in_fault)}."
    )
    yield ""
    header = [
        "Meter",
        "Unit",
        "Sigma",
        "Verdict",
        "Noise",
        "Offset, 95%",
        "Lag",
        "Repeats",
        "Spikes",
    ]
    yield from table(header, map(_habits, shown))
    if len(shown) < len(meters):
        yield f"These are the {len(shown)} in most doubt. -o FILE.json gives all."
    for verdict, advice in _ADVICE.items():
        if tags := [meter.tag for meter in meters if meter.verdict == verdict]:
            yield advice.format(listed(tags))
    yield from _trial(outcome, shown)


def _habits(meter: Meter) -> Sequence[str]:
    verdict: str = meter.verdict
    if verdict == "too small":
        verdict += f" x{meter.widening:.1f}"
    if verdict == "suspect":
        verdict += f" {meter.in_fault:.0%}"
    offset = _NOTHING
    if meter.offset is not None and meter.offset_sigma is not None:
        half = Z95 * meter.offset_sigma
        decimals = len(_figure(half, 2).partition(".")[2])
        offset = f"{meter.offset:+z.{decimals}f} +/- {_figure(half, 2)}"
    lag = _NOTHING if meter.lag is None else f"{_figure(meter.lag, 2)} s"
    return [
        *(meter.tag, meter.unit or "", _figure(meter.sigma), verdict, _figure(meter.noise)),
        *(offset, lag, _percent(meter.repeats), f"{meter.spikes:,}"),
    ]


def _trial(outcome: Outcome, shown: list[Meter]) -> Iterator[str]:
    tried = [meter.left_out for meter in outcome.meters if meter.left_out]
    if tried:
        first = "first " * (outcome.trial_scans < outcome.scans)
        yield ""
        yield (
            f"Each checked meter left out of the {first}{counted(outcome.trial_scans, 'scan')}: "
            "the RMS error in predicting its readings."
        )
        yield ""
        header = ["Meter", "Ours", "Classical", "Ratio", "Within our interval", "Classical"]
        rows = (_left_out(meter.tag, meter.left_out) for meter in shown if meter.left_out)
        yield from table(header, rows)
        yield ""
        if outcome.error_ratio is not None:
            yield (
                f"Our error is {outcome.error_ratio:.2f} times that of classical least squares "
                "(geometric mean)."
            )
    if twins := outcome.twins:
        worst = min(twins, key=lambda pair: pair.agree)
        yield (
            f"The 95% intervals of twin meters agree in {_pooled(twins, 'agree')} of scans "
            f"(classical: {_pooled(twins, 'classical_agree')})."
            + f" Least often, in {_percent(worst.agree)}: {listed(worst.tags)}."
            * (len(twins) > 1)
        )
    if outcome.untried and outcome.trial_scans:
        yield f"There was no room to try {listed(outcome.untried)}. Name any with --meter."


def _left_out(tag: str, tried: LeftOut) -> Sequence[str]:
    ratio = f"{tried.error / tried.classical_error:.2f}" if tried.classical_error else _NOTHING
    errors = _figure(tried.error), _figure(tried.classical_error)
    return [tag, *errors, ratio, _percent(tried.within), _percent(tried.classical_within)]


def _pooled(twins: list[Twins], name: str) -> str:
    scans = sum(pair.scans for pair in twins)
    return _percent(sum(pair.scans * getattr(pair, name) for pair in twins) / scans)


def _percent(share: float | None) -> str:
    return _NOTHING if share is None else f"{share:.0%}"


def _figure(number: float | None, digits: int = 3) -> str:
    if number is None:
        return _NOTHING
    decimals = digits - 1 - int(f"{number:.{digits - 1}e}".partition("e")[2])
    return f"{number:z.{max(decimals, 0)}f}" if decimals < 12 else "0"
