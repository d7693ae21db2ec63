"""An algorithm from a user's own file."""

import re
from pathlib import Path

import numpy as np
import pytest

import markets
from coordination.portfolios import delivered_kwh, drive, request, toy_optimum, toys
from flexmarket.errors import InputError

UP = np.array([0.0, 6.0, 0.0, 0.0])
DOCS = Path(__file__).parents[2] / "docs" / "algorithms.md"


@pytest.fixture
def example(tmp_path):
    (source,) = re.findall(r"```python\n(.*?)```", DOCS.read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    return f"{tmp_path / 'mine.py'}:sharing"


def rule(tmp_path, body):
    source = f"from flexmarket import Step\ndef mine(portfolio):\n    {body}\n"
    (tmp_path / "mine.py").write_text(source)
    return f"{tmp_path / 'mine.py'}:mine"


def test_the_documented_example_converges(example):
    sites = toys(5)
    outcome, _, _ = drive(sites, request(sites, UP), name=example)
    assert outcome.converged
    assert outcome.cost_eur == pytest.approx(toy_optimum(sites, UP)[0], rel=0.01)


def test_the_documented_example_runs_a_market(example):
    dso = markets.buyer("dso", markets.window(3))
    _, result = markets.run(dso, algorithm__name=example, algorithm__max_rounds=3)
    assert list(result.rounds["kind"]).count("step") == 3
    assert result.summary["trades"][0]["delivered_kwh"] == pytest.approx(3, abs=1e-3)


def test_prices_alone_prove_a_bound(tmp_path):
    sites = toys(5)
    outcome, rounds, _ = drive(sites, request(sites, UP), name=rule(tmp_path, "yield Step([0.1])"))
    moved = {site: each.moved(0.1) for site, each in sites.items()}
    bound = sum(sites[site].cost(kwh) - 0.1 * kwh for site, kwh in moved.items()) + 0.1 * 6
    assert (rounds[0].kind, outcome.converged) == ("probe", False)
    assert outcome.bound_eur == pytest.approx(bound)
    assert delivered_kwh(sites, outcome) == pytest.approx(UP, abs=1e-3)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("yield 1 / 0", "line 3: ZeroDivisionError"),
        ("return 1", "should be a generator"),
        ("yield [0.1]", "should yield a Step, not list"),
        ("yield Step([1, 2])", "one entry for each limit, here 1"),
        ("yield Step([float('nan')])", "should be finite"),
        ("yield Step([1], rho=-1)", "at least 0"),
        ("yield Step(['dear'])", "ValueError"),
    ],
)
def test_a_fault_names_the_file_and_the_cause(tmp_path, body, cause):
    sites = toys(2)
    with pytest.raises(InputError, match=rf"mine\.py.*{cause}"):
        drive(sites, request(sites, UP), name=rule(tmp_path, body))
