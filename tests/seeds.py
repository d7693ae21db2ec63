"""Divide a seeded test's seeds between `make test`, CI and `make test-seeds`."""

import pytest


def seeds(values, quick, slow=3):
    """Return the seeds as parameters: `quick` unmarked, `slow` more for CI, then the rest."""
    marks = [()] * quick + [pytest.mark.slow] * slow
    marks += [pytest.mark.more_seeds] * (len(values) - len(marks))
    return [pytest.param(seed, marks=mark) for seed, mark in zip(values, marks, strict=True)]
