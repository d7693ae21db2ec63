from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference cases beside the checkout."""
    if not (SHARED / "cases").is_dir():
        pytest.skip("the reference data is absent: no ../shared/cases beside the checkout")
    return SHARED
