import numpy as np
import pandas as pd
import pytest

from flexmarket.results import csv_format


@pytest.mark.parametrize("seed", range(3))
def test_the_text_is_that_of_pandas_with_nine_decimals(seed, monkeypatch):
    monkeypatch.setattr(csv_format, "_CHUNK_ROWS", 300)
    rng, rows = np.random.default_rng(seed), 1000
    edges = [0.0, -0.0, -4e-10, 5e-10, -1.5e-9, 0.9999999996, -999_999.0, np.nan]
    table = pd.DataFrame(
        {
            "small": rng.normal(size=rows) * 10.0 ** rng.integers(-11, 6, rows),
            "edges": rng.choice(edges, rows),
            "large": rng.choice([*edges, 1e6, -3.3e17, np.inf, -np.inf], rows),
            "missing": np.nan,
            "whole": rng.integers(-5, 10**12, rows),
            "optional": pd.array(rng.choice([1, 20, None], rows), "Int64"),
            "flag": rng.random(rows) < 0.5,
            "text, quoted": rng.choice(["a", "", 'b"', "c,d", "e\nf", "λÿ", " g", None], rows),
        }
    )
    expected = table.assign(**(table.select_dtypes(float).round(9) + 0.0))
    text = expected.to_csv(index=False, float_format="%.9f", lineterminator="\n")
    assert csv_format.csv_text(table) == text
    assert csv_format.csv_text(table[:0]) == text.partition("\n")[0] + "\n"
