"""Parameters of which a quick run takes only a sample."""

import pytest

from tests.support.rigs import SIMULATORS


def sampled(values, *, quick):
    """All `values`, with those that are not in `quick` marked slow."""
    values = list(values)
    assert set(quick) <= set(values)
    return [
        value if value in quick else pytest.param(value, marks=pytest.mark.slow) for value in values
    ]


first_family_is_quick = pytest.mark.parametrize("family", sampled(SIMULATORS, quick=["nur"]))
"""For a test of a service that does the same on each family, which other quick tests show."""
