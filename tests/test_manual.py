"""The manual's reference pages keep in step with the source."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import controlsim as cs

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


LIMITS = {name: number for number, name in re.findall(r"([\d,]+) <!-- (\S+) -->", page("limits.md"))}


@pytest.mark.parametrize("name", LIMITS)
def test_a_stated_limit_is_the_one_in_the_source(name):
    module, constant = name.rsplit(".", 1)
    stated = int(LIMITS[name].replace(",", ""))
    assert stated == getattr(importlib.import_module(f"controlsim.{module}"), constant)


def enforced_limits(path):
    """The constants of a file that it hands to `checks.within_size` or `checks.count`."""
    text = path.read_text(encoding="utf-8")
    calls = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call))
    checked = [call for call in calls if ast.unparse(call.func) in ("checks.within_size", "checks.count")]
    names = {name for call in checked for name in re.findall(r"\b_?MOST_\w+", ast.unparse(call))}
    module = ".".join(path.relative_to(ROOT / "controlsim").with_suffix("").parts)
    return {f"{module}.{name}" for name in names if re.search(rf"^(\w+, )*{name}\b.* = ", text, re.MULTILINE)}


def test_every_enforced_limit_is_stated():
    enforced = set().union(*map(enforced_limits, (ROOT / "controlsim").rglob("*.py")))
    assert enforced
    assert not enforced - LIMITS.keys(), "Give each a row in docs/limits.md."


def test_every_public_name_is_on_the_api_page():
    listed = set(re.findall(r"^::: (\S+)", page("api.md"), re.MULTILINE))
    public = {f"controlsim.{name}" for name in set(cs.__all__) - {"__version__", "flowsheet", "plants"}}
    public |= {f"controlsim.flowsheet.{name}" for name in cs.flowsheet.__all__}
    # The site reads plants/ from the checkout, where it is not yet inside the package.
    public |= {
        f"{getattr(cs.plants, name).__module__.removeprefix('controlsim.')}.{name}"
        for name in cs.plants.__all__
    }
    assert not public - listed


@pytest.mark.parametrize("name", cs.plants.__all__)
def test_every_plant_is_in_the_list_of_plants(name):
    assert f"]({name}.md) | `{name}` |" in page("plants/README.md")


def test_the_plants_data_on_the_api_page_exist_and_cover_what_the_manual_imports():
    rows = re.findall(
        r"^\| `(\S+)` \| (.*) \|$", page("api.md").partition("## Data of the plants")[2], re.MULTILINE
    )
    public = {(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)}
    assert all(
        hasattr(importlib.import_module(f"controlsim.plants.{module}"), name) for module, name in public
    )
    public |= {tuple(module.split(".")) for module, _ in rows}
    for path in [*ROOT.glob("docs/**/*.md"), *ROOT.glob("scenarios/labs/*.py")]:
        text = path.read_text(encoding="utf-8")
        for module, names in re.findall(r"from controlsim\.plants\.(\S+) import ([\w, ]+)", text):
            assert {(module, name) for name in names.split(", ")} <= public, path.name
