import pytest

from appf_uq.opendss import child
from appf_uq.opendss.reading import extraction


@pytest.fixture
def reading_in_this_process(monkeypatch):
    """So that what a test patches is what reads."""
    monkeypatch.setattr(child, "call", lambda _, name, *given: getattr(extraction, name)(*given))
