import pytest

from appf_uq.study import uncertainty


@pytest.fixture
def any_law(monkeypatch):
    """Let a power factor pass 1, which is the quickest way to a sample without a solution."""
    monkeypatch.setattr(uncertainty, "check_law", lambda *_: None)
