import os
from pathlib import Path

import pytest
from hypothesis import settings

# Each core has a test process of its own, so threads of the linear algebra would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

PUBLIC_FEEDERS = Path(__file__).resolve().parents[2] / "shared" / "feeders"


@pytest.fixture(scope="session")
def public_feeders():
    """The folder of IEEE and EPRI test circuits, which are not part of the project."""
    if not PUBLIC_FEEDERS.is_dir():
        pytest.skip("the public test feeders are not in ../shared/feeders")
    return PUBLIC_FEEDERS


@pytest.fixture(scope="session")
def circuits():
    """The folder of small circuits written for these tests."""
    return Path(__file__).parent / "circuits"


@pytest.fixture
def any_law(monkeypatch):
    """Let a power factor pass 1, which is the quickest way to a sample without a solution."""
    monkeypatch.setattr("appf_uq.model.variations.check_law", lambda *_: None)
