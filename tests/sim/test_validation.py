"""The validation page: it holds every published figure, and it tells when one is missed."""

import re
from dataclasses import replace
from pathlib import Path

from rdr_sim.study.measures import Figure
from rdr_sim.validation import papers, tables
from rdr_sim.validation.comparison import CHANCE, UNKNOWN, Comparison, compare
from rdr_sim.validation.papers import L15, LE, P08, published_figures
from rdr_sim.validation.rerun import Rerun

FIGURES = published_figures()
DOCS = Path(__file__).parents[2] / "docs"


def figure(table, method, measure, level=None):
    wanted = (L15, table, method, measure, level)
    (found,) = (
        each
        for each in FIGURES
        if (each.paper, each.table, each.case.method, each.measure, each.case.level) == wanted
    )
    return found


def assert_complete(folder, figures):
    page = (folder / "validation.md").read_text("utf-8")
    assert all(f"({each.printed})" in page for each in figures)
    plots = re.findall(r"\]\((validation/.+\.png)\)", page)
    assert len(plots) == 8
    assert all((folder / plot).stat().st_size for plot in plots)
    return page


def test_every_results_table_is_on_file():
    expected = {(L15, n) for n in range(2, 14)} | {(LE, 1), (LE, 2), (LE, 3), (P08, 2)}
    assert {(each.paper, each.table) for each in FIGURES} == expected


def test_the_key_figures_of_the_steam_network_are_reproduced():
    key = [each for each in FIGURES if Comparison(each, Figure(0, 0), 0).is_key]
    chosen = [each for each in key if each.case.plant == "smn" and each.case.method != "som"]
    rerun = Rerun([*chosen, figure(2, "sim", "cutoff")], trials=1000, seed=0)
    rerun.run(lambda _: None)
    comparisons = compare(rerun)
    assert len(comparisons) == 18
    assert [each for each in comparisons if each.differs and not each.by_chance] == []


def test_a_difference_is_marked_and_gets_only_a_cause_that_fits():
    mse = figure(4, "sim", "mse", 10)
    near, noisy, far = (
        Comparison(mse, Figure(value, error), error)
        for value, error in ((7.85, 0.01), (7.9, 0.1), (7.9, 0.01))
    )
    assert [near.differs, noisy.differs, far.differs] == [False, True, True]
    assert [noisy.cause, far.cause] == [CHANCE, UNKNOWN]
    assert "**7.90 ± 0.01** (7.643)" in tables.side_by_side([far])
    assert (
        tables.differences([near, far])
        == "- Not known.\n  - L15 Table 4: MSE of sim on smn at K = 10."
    )


def test_a_changed_ranking_is_named():
    ours = {"sim": 7.6, "som": 7.7, "qwls": 7.65}
    found = [Comparison(figure(4, name, "mse", 10), Figure(ours[name], 0), 0) for name in ours]
    assert re.search(r"1 of 2 +\| qwls before som at K = 10", tables.ranking(found))


def test_the_command_writes_the_page_and_fails_on_a_missed_key_figure(sim, monkeypatch):
    figures = [each for each in FIGURES if each.paper != P08 or each.case.method == "ls"]
    clean = figure(3, "sim", "mse")
    figures[figures.index(clean)] = replace(clean, printed="63.84")
    monkeypatch.setattr(papers, "published_figures", lambda: figures)
    monkeypatch.setattr("rdr_sim.validation.rerun.OUR_DYNAMIC", [])
    sim("validate --trials 20 --jobs 1 --out here", status=1)
    page = assert_complete(Path("here"), figures)
    assert re.search(r"\*\*6\.\d\d ± [\d.]+\*\* \(63\.84\)", page)


def test_the_committed_page_is_a_full_run_in_which_the_key_figures_agree():
    page = " ".join(assert_complete(DOCS, FIGURES).split())
    assert "10,000 trials a case" in page
    assert re.search(r"(\d+) of the \1 figures agree", page)
