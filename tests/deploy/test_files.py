"""What can be known of the deploy files without a container engine, a cluster or systemd."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from rdr_stream.daemon.plant_files import PlantFiles
from rdr_stream.daemon.settings_file import load_settings, stray_variables
from tests.support.programs import need

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
UNIT = (DEPLOY / "systemd/rdr-stream.service").read_text()
COMPOSE = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())
DEPLOYMENT, *_ = yaml.safe_load_all((DEPLOY / "kubernetes/workers.yaml").read_text())
POD = DEPLOYMENT["spec"]["template"]["spec"]
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
ALERTS = [rule for group in RULES for rule in group["rules"]]


def variables(text):
    return dict(re.findall(r"(RDR_\w+)=(\S+)", text))


def compose_mounts():
    pairs = (volume.split(":")[:2] for volume in COMPOSE["daemon"]["volumes"])
    return {inside: DEPLOY / "compose" / outside for outside, inside in pairs}


def kubernetes_mounts():
    listed = {each["name"]: each["files"] for each in KUSTOMIZATION["configMapGenerator"]}
    maps = {v["name"]: listed[v["configMap"]["name"]] for v in POD["volumes"] if "configMap" in v}
    return {
        mount["mountPath"] + ("" if "subPath" in mount else f"/{Path(file).name}"): source
        for mount in POD["containers"][0]["volumeMounts"]
        for file in maps.get(mount["name"], ())
        if (source := DEPLOY / "kubernetes" / file)
    }


@pytest.mark.parametrize(
    ("mounts", "plant"), [(compose_mounts, "smn"), (kubernetes_mounts, "header")]
)
def test_settings_and_plants_load_as_a_container_would_find_them(tmp_path, mounts, plant):
    for inside, source in mounts().items():
        target = tmp_path / inside.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, target)
    path = tmp_path / re.search(r'^CMD .*"/(\S+)"\]', DOCKERFILE, re.MULTILINE)[1]
    settings = load_settings(path, variables(DOCKERFILE))
    assert [each.name for each in PlantFiles(settings.plants, path).plants] == [plant]
    assert settings.http.host == "0.0.0.0"
    assert settings.http.port == POD["containers"][0]["ports"][0]["containerPort"]
    assert COMPOSE["daemon"]["ports"][0].endswith(f":{settings.http.port}")


@pytest.mark.parametrize("text", [DOCKERFILE, UNIT], ids=["image", "unit"])
def test_every_variable_is_a_setting(text):
    assert not stray_variables(variables(text))
    settings = load_settings(DEPLOY / "compose/settings.toml", variables(text))
    assert settings.state_file.parent == Path("/var/lib/rdr-stream")


def test_the_image_is_built_from_files_that_exist_and_reach_the_builder():
    allowed = re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split()
    assert "pyproject.toml" in copied
    for name in copied:
        assert (ROOT / name).exists() and name.startswith(tuple(allowed))


def test_nothing_runs_as_root_or_listens_beyond_loopback():
    (user,) = re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)
    assert int(user) == POD["securityContext"]["runAsUser"] > 0
    ports = [port for service in COMPOSE.values() for port in service.get("ports", ())]
    assert len(ports) == 4 and all(port.startswith("127.0.0.1:") for port in ports)


def test_promtool_accepts_the_configuration_and_every_alert_fires_in_a_unit_test():
    for arguments in ("check config prometheus.yml", "test rules alerts.test.yml"):
        command = [need("promtool"), *arguments.split()]
        done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    for fires in (True, False):
        tested = {case["alertname"] for case in cases if bool(case.get("exp_alerts")) == fires}
        assert tested == {alert["alert"] for alert in ALERTS}


def test_each_alert_points_to_its_own_section_of_the_runbook():
    runbook = (ROOT / "docs/runbook.md").read_text(encoding="utf-8")
    assert re.findall(r"^### (\w+)$", runbook, re.MULTILINE) == [each["alert"] for each in ALERTS]
    for alert in ALERTS:
        assert alert["annotations"]["runbook"] == f"docs/runbook.md#{alert['alert'].lower()}"
