"""The ways of running a program."""

import numpy as np
import pytest
from helpers import close, compilations

from eejax.resampling import shortcuts
from eejax.runtime import compiled


@pytest.fixture
def compiling(monkeypatch):
    """Every program is compiled, however small."""
    monkeypatch.setattr(compiled, "INTERPRET_BUDGET_SECONDS", 0)


@pytest.fixture(params=["in NumPy", "with U compiled", "with the loop compiled"])
def each_way(request, monkeypatch):
    """The three ways in which resamples are solved."""
    monkeypatch.setattr(compiled, "_traced", compiled._Recent())
    monkeypatch.setattr(
        compiled, "INTERPRET_BUDGET_SECONDS", np.inf if request.param == "in NumPy" else 0
    )
    monkeypatch.setattr(shortcuts, "LONG_JOB_SECONDS", 0 if "loop" in request.param else np.inf)


@pytest.fixture
def both_ways(monkeypatch):
    """Asserts that an analysis gives the same values wholly in NumPy as wholly compiled."""

    def compare(analyse):
        monkeypatch.setattr(compiled, "INTERPRET_BUDGET_SECONDS", np.inf)
        with compilations() as seen:
            interpreted = analyse()
            assert not seen
        monkeypatch.setattr(compiled, "INTERPRET_BUDGET_SECONDS", 0)
        monkeypatch.setattr(compiled.Program, "_charge_for_numpy", None)
        for one, other in zip(interpreted, analyse(), strict=True):
            close(one, other, 1e-10)

    return compare
