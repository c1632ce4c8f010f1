import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.processes import SHARED
from tests.support.programs import MISSING

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def pytest_sessionfinish():
    SHARED.close()


def pytest_terminal_summary(terminalreporter):
    reasons = [report.longrepr[2] for report in terminalreporter.stats.get("skipped", ())]
    if wanted := [reason.partition(MISSING)[2] for reason in reasons if MISSING in reason]:
        names = ", ".join(sorted(set(wanted)))
        terminalreporter.write_line(
            f"{len(wanted)} tests were skipped. To run them, install {names}."
        )


def _refuse_skip(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"no test may be skipped: {report.longrepr}"
    return report
