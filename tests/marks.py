"""Marks for costly tests that repeat what quick ones cover.

`make test` leaves them out, and `make test-all` runs them on one rank and on two.
"""

import pytest

COSTLY = [pytest.mark.slow, pytest.mark.two_ranks]


def costly(test):
    """Mark a test function with all its cases."""
    return pytest.mark.slow(pytest.mark.two_ranks(test))


def costly_among(cases, *chosen):
    """The cases of one parameter, of which the chosen ones are costly."""
    assert all(case in cases for case in chosen)
    return [pytest.param(case, marks=COSTLY if case in chosen else ()) for case in cases]


def costly_except(cases, *quick):
    """The cases of one parameter, of which all but the quick ones are costly."""
    assert all(case in cases for case in quick)
    return costly_among(cases, *(case for case in cases if case not in quick))
