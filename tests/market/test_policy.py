import re
from pathlib import Path

import pytest

from flexmarket import InputError
from markets import buyer, run, window

PAGE = Path(__file__).parents[2] / "docs" / "market.md"


def test_the_policy_in_the_docs_trims_an_offer(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.S)[1])
    _, result = run(buyer("dso", window(3), policy=f"{file}:at_most_two"))
    (trade,) = result.summary["trades"]
    assert (trade["decision"], trade["ordered_kwh"]) == ("partial", 2)
    assert trade["reason"] == "2 kWh a period is enough"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", r"mine\.py, line 3: ZeroDivisionError"),
        ("return None", "returns a Decision"),
        ("return Decision(2 * offer.flex_kwh)", "between zero and the offer"),
    ],
)
def test_a_faulty_policy_is_named(tmp_path, body, message):
    file = tmp_path / "mine.py"
    file.write_text(f"from flexmarket import Decision\ndef policy(offer):\n    {body}\n")
    with pytest.raises(InputError, match=message):
        run(buyer("dso", window(1), policy=f"{file}:policy"), profiles__synthetic=1)
