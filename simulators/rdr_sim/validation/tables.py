"""The validation page's tables."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from rdr_sim.benchmarks import find_plant
from rdr_sim.study.experiment import case_name
from rdr_sim.study.tables import markdown_table, shown
from rdr_sim.validation.comparison import Comparison, ranked_pairs
from rdr_sim.validation.papers import Case
from rdr_sim.validation.rerun import DYNAMIC, Rerun

Item = TypeVar("Item")
Key = TypeVar("Key")

_MEASURES = {
    "cutoff": ("Cutoff", 3),
    "avti": ("AVTI", 3),
    "op": ("OP", 3),
    "mse": ("MSE × 100", 2),
    "seconds": ("Seconds", 2),
}
_NAMED = 6


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def source(comparison: Comparison) -> str:
    return f"{comparison.published.paper} Table {comparison.published.table}"


def side_by_side(comparisons: Sequence[Comparison], sources: bool = False) -> str:
    """A row a measure and case, and a column a method."""
    methods = list(dict.fromkeys(each.published.case.method for each in comparisons))
    order = list(_MEASURES)

    def label(each: Comparison) -> tuple[str, ...]:
        figure = each.published
        where = [source(each)] if sources else []
        return (*where, figure.case.plant, _MEASURES[figure.measure][0], _case(figure.case))

    if not sources:
        comparisons = sorted(
            comparisons,
            key=lambda c: (c.published.case.plant != "smn", order.index(c.published.measure)),
        )
    rows = []
    for labels, row in grouped(comparisons, label).items():
        cells = {each.published.case.method: _cell(each) for each in row}
        rows.append([*labels, *(cells.get(method, "") for method in methods)])
    return markdown_table(
        [*(["Source"] if sources else []), "Plant", "Measure", "Case", *methods], rows
    )


def differences(comparisons: Sequence[Comparison]) -> str:
    """A list item for each cause, with the figures that it covers."""
    items = []
    for cause, figures in grouped((c for c in comparisons if c.differs), lambda c: c.cause).items():
        items.append(f"- {cause}")
        items += [
            f"  - {where}: {_some([_named(each) for each in own], 'figures')}."
            for where, own in grouped(figures, source).items()
        ]
    return "\n".join(items)


def ranking(comparisons: Sequence[Comparison]) -> str:
    rows = []
    for where, pairs in grouped(ranked_pairs(comparisons), lambda pair: source(pair[0])).items():
        turned = [
            f"{worse.published.case.method} before {better.published.case.method} at "
            f"{_case(better.published.case)}"
            for better, worse in pairs
            if not better.ours.value < worse.ours.value
        ]
        same = f"{len(pairs) - len(turned)} of {len(pairs)}"
        rows.append([where, same, _some(turned, "pairs") if turned else ""])
    return markdown_table(["Source", "Pairs in the same order", "Ours puts"], rows)


def dynamic_ranking(comparisons: Sequence[Comparison]) -> str:
    own = (each for each in comparisons if each.published.case.plant == DYNAMIC)
    rows = []
    for measure, figures in grouped(own, lambda each: each.published.measure).items():
        published = sorted(figures, key=lambda each: -each.published.value)
        ours = sorted(figures, key=lambda each: -each.ours.value)
        orders = (", ".join(c.published.case.method for c in order) for order in (published, ours))
        rows.append([measure.replace("ter_", "TER of "), *orders])
    return markdown_table(["P08 Table 2", "Published, best first", "Ours"], rows)


def error_reduction(comparisons: Sequence[Comparison], rerun: Rerun) -> str:
    printed = {(c.published.case, c.published.measure): c.published.printed for c in comparisons}
    tags = [sensor.tag for sensor in find_plant(DYNAMIC).sensors]
    rows = []
    for case, row in rerun.rows.items():
        if case.plant == DYNAMIC:
            cells = [
                shown(ter, 3)
                + (f" ({text})" if (text := printed.get((case, f"ter_{tag}"))) else "")
                for tag, ter in zip(tags, row.measures.ter_by_sensor, strict=True)
            ]
            rows.append([case.method, *cells])
    return markdown_table(["Method", *(f"TER of {tag}" for tag in tags)], rows)


def _cell(comparison: Comparison) -> str:
    ours = shown(comparison.ours, _MEASURES[comparison.published.measure][1])
    return f"{f'**{ours}**' if comparison.differs else ours} ({comparison.published.printed})"


def _case(case: Case) -> str:
    return f"mean over {case.model.upper()}" if case.is_average else case_name(case.noise)


def _named(comparison: Comparison) -> str:
    figure, case = comparison.published, comparison.published.case
    measure = _MEASURES[figure.measure][0].split()[0]
    return f"{measure} of {case.method} on {case.plant} at {_case(case)}"


def _some(texts: Sequence[str], what: str) -> str:
    return "; ".join(texts) if len(texts) <= _NAMED else f"{len(texts)} {what}"
