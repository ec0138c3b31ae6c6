"""What can be checked of the container's files without an engine."""

import tomllib

import yaml
from packaging.requirements import Requirement

from app.config.settings import Settings
from tests.server import ROOT


def test_the_pins_satisfy_the_project():
    lines = [line for path in ROOT.glob("requirements*.txt") for line in path.read_text().splitlines()]
    pins = dict(line.split("==") for line in lines if not line.startswith(("#", "-r ")))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dask"]):
        assert pins[needed.name] in needed.specifier


def test_compose_is_closed_to_strangers():
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    for service in compose["services"].values():
        assert service["read_only"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for variable in service.get("environment", {}):
            if variable.startswith("AWS_"):
                assert service["environment"][variable] is None
            elif variable != "TMPDIR":
                assert variable.removeprefix("SKETCHLS_").lower() in Settings.model_fields
    scheduler = compose["services"]["scheduler"]
    assert "ports" not in scheduler and "environment" not in scheduler
    assert all(compose["networks"][network]["internal"] for network in scheduler["networks"])
