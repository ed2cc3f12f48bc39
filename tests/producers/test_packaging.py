import json
import re
import tomllib

from tests.helpers.harness import ROOT


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def test_the_light_install_agrees_with_the_full_one():
    full, light = project(ROOT), project(ROOT / "producers")
    for key in ("version", "requires-python"):
        assert light[key] == full[key]
    without_extras = {re.sub(r"\[\w+\]", "", each) for each in full["dependencies"]}
    assert set(light["dependencies"]) < without_extras


def test_the_javascript_package_has_the_same_version():
    package = json.loads((ROOT / "producers" / "js" / "package.json").read_text())
    assert package["version"] == project(ROOT)["version"]
