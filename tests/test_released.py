"""What was released keeps working.

released/ holds the released files that have since changed, the digests of those that have not, and
the released exports. There `name=` is a parameter with a default, and `*name` is keyword-only.
"""

import ast
import hashlib
import inspect
import json
import sys
from collections import defaultdict
from functools import reduce
from pathlib import Path

import pytest

import flexmarket
from markets import buyer, scenario, window
from processes import Processes, succeed

TESTS = Path(__file__).resolve().parent
RELEASED = TESTS / "released"
DIGESTS = json.loads((RELEASED / "digests.json").read_text("utf-8"))
EXPORTS = json.loads((RELEASED / "exports.json").read_text("utf-8"))
SCENARIOS = [
    *(name for name in DIGESTS if name.endswith(".toml")),
    *sorted(path.name for path in RELEASED.glob("*.toml")),
]


def as_released(name):
    """A frozen copy in released/, or a file of the checkout that is still as it was released."""
    if name not in DIGESTS:
        return RELEASED / name
    path = TESTS.parent / name
    digest = hashlib.sha256(path.read_text("utf-8").encode()).hexdigest()
    assert digest == DIGESTS[name], f"{name} has changed: move its released text to {RELEASED}"
    return path


def test_a_result_of_format_1_opens_and_makes_its_report(tmp_path):
    result = flexmarket.read_result(TESTS / "report" / "format-1")
    assert (result.summary["format"], len(result.schedules)) == (1, 24)
    assert result.summary["trades"][0]["delivered_kwh"] == pytest.approx(1)
    report = (result.save(tmp_path / "again") / "report.html").read_text("utf-8")
    assert "The homes delivered 1 kWh, as ordered." in report


def test_a_result_is_built_from_parsed_messages():
    old = flexmarket.read_result(TESTS / "report" / "format-1")
    tables = (old.summary, old.schedules, old.flexibility, old.households, old.rounds)
    assert flexmarket.Result(*tables, old.messages).messages == old.messages != []


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_released_scenario_loads(name):
    case = flexmarket.load(as_released(name))
    assert case.sites
    assert case.buyers


def test_a_setting_without_effect_runs_and_is_a_warning_in_the_summary_and_the_story():
    flat = {"buy_eur_kwh": 0.3, "sell_eur_kwh": 0.05}
    changes = {"profiles.synthetic": 1, "buyers": [], "tariffs.flat": flat, "faults.slow_s": 9}
    result = flexmarket.run(flexmarket.load("small", changes), "memory")
    for key in ("tariffs.flat", "faults.slow_s"):
        assert f"{key}: has no effect" in " ".join(result.summary["warnings"])
        assert f"Warning: {key}: has no effect" in result.story()


def test_the_released_example_hems_takes_part_in_a_market(tmp_path):
    example = as_released("docs/examples/hems.py")
    case = scenario(
        buyer("dso", window(0.4)),
        profiles__synthetic=1,
        outside__sites=["home_000"],
        timing__resend_s=0.1,
    )
    with flexmarket.local_broker() as url, Processes(tmp_path) as processes:
        port = url.rpartition(":")[2]
        home = processes.start(sys.executable, example, "home_000", "old", "127.0.0.1", port)
        summary = flexmarket.run(case, url, name="old").summary
        succeed(home)
    assert summary["trades"][0]["delivered_kwh"] == pytest.approx(0.4, abs=1e-3)
    assert summary["flexibility_cost_eur"] == pytest.approx(0.4 * 0.02, abs=1e-4)
    assert (summary["rejected"], summary["lost_sites"]) == ({}, [])


@pytest.mark.parametrize("name", EXPORTS)
def test_a_released_name_is_still_exported_with_its_parameters(name):
    assert name.partition(".")[0] in flexmarket.__all__
    exported = reduce(getattr, name.split("."), flexmarket)
    if not (released := EXPORTS[name].split()):
        return
    signature = inspect.signature(exported)
    today = {key: each for key, each in signature.parameters.items() if key != "self"}
    positional = [key for key, each in today.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    were_positional = [each.strip("=") for each in released if not each.startswith("*")]
    assert positional[: len(were_positional)] == were_positional
    assert {each.strip("*=") for each in released} <= today.keys()
    required = {key for key, each in today.items() if each.default is each.empty}
    assert required <= {each.strip("*") for each in released if not each.endswith("=")}


def test_no_class_name_is_defined_twice():
    package, places = Path(flexmarket.__file__).parent, defaultdict(list)
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path.relative_to(package)))
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
