import pytest

from ooc_solver.kkt import choice


@pytest.fixture
def wide(monkeypatch):
    """Treat every tree as one with many links: no block is condensed."""
    monkeypatch.setattr(choice, "FEW_LINKS", 0)
