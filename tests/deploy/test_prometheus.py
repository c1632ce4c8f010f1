"""The compose stack's simulator, daemon and Prometheus, with its settings but in no container."""

import http.client
import json
import math
import re
import shutil
import subprocess
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.processes import PATIENCE, free_port, program, wait_until
from tests.support.programs import need

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/rdr-stream.json").read_text())
GRAFANA_VARIABLES = {"$plant": ".*", "$tag": "F8", "$__rate_interval": "1m"}


class Prometheus:
    def __init__(self):
        self.port = free_port()

    def ask(self, path, **query):
        """Return the answer's data, or None while the server is starting."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as api:
            try:
                api.request("GET", f"/api/v1/{path}?{urlencode(query)}")
            except ConnectionRefusedError:
                return None
            response = api.getresponse()
            body = response.read()
        assert response.status in (200, 503), body
        return json.loads(body)["data"] if response.status == 200 else None

    def values(self, expression):
        for name, value in GRAFANA_VARIABLES.items():
            expression = expression.replace(name, value)
        answer = self.ask("query", query=expression)
        return [float(series["value"][1]) for series in answer["result"]] if answer else []


@contextmanager
def running(*command):
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder, prometheus = tmp_path_factory.mktemp("stack"), Prometheus()
    shutil.copy(DEPLOY / "compose/settings.toml", folder)
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    shutil.copytree(ROOT / "simulators/rdr_sim/plants", folder / "plants")
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    with ExitStack() as parts:
        kafka = parts.enter_context(Kafka(folder, own=True))
        env = {"RDR_KAFKA__BROKERS": kafka.address}
        daemon = parts.enter_context(ForkedDaemon(folder / "settings.toml", env=env))

        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{daemon.port}"]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        options = {
            "config.file": folder / "prometheus.yml",
            "storage.tsdb.path": folder / "series",
            "web.listen-address": f"127.0.0.1:{prometheus.port}",
            "scrape.discovery-reload-interval": "100ms",
            "log.level": "warn",
        }
        parts.enter_context(
            running(need("prometheus"), *(f"--{k}={v}" for k, v in options.items()))
        )

        name, *arguments = services["simulator"]["command"]
        arguments = [each.replace("kafka:19092", kafka.address) for each in arguments]
        parts.enter_context(running(program(name), *arguments, "--speed", "60"))
        daemon.wait_for(lambda: prometheus.values('rdr_faults{kind="bias"} == 1'))
        yield daemon, prometheus


def test_prometheus_sees_the_simulated_bias_and_promtool_accepts_what_it_scrapes(stack):
    daemon, prometheus = stack
    wait_until(lambda: prometheus.values('rdr_sensor_state{plant="smn", tag="F8", state="bias"}'))
    page = daemon.get("/metrics")[1].encode()
    lint = subprocess.run([need("promtool"), "check", "metrics"], input=page, capture_output=True)
    assert (lint.returncode, lint.stderr) == (0, b"")


def test_every_dashboard_query_returns_numbers(stack):
    _, prometheus = stack
    queries = [
        target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", ())
    ]
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        queries.append(f"count by ({label}) ({series})")
    assert len(queries) > 30
    for query in queries:
        wait_until(lambda query=query: any(map(math.isfinite, prometheus.values(query))), 60)


def test_alerts_use_only_served_metrics_and_the_fault_raises_its_own(stack):
    _, prometheus = stack
    wait_until(lambda: prometheus.values('ALERTS{alertname="RdrFault", plant="smn", kind="bias"}'))
    rules = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
    assert not any(rule.get("lastError") for rule in rules)
    used = {name for rule in rules for name in re.findall(r"(?:rdr|process)_\w+", rule["query"])}
    # That one has a series only while readings are being refused.
    assert used - set(prometheus.ask("label/__name__/values")) == {"rdr_sensor_refused_readings"}
