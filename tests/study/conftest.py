import pytest

from appf_uq.model import variations


@pytest.fixture
def any_law(monkeypatch):
    """Let a power factor pass 1, which is the quickest way to a sample without a solution."""
    monkeypatch.setattr(variations, "check_law", lambda *_: None)
