import os
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import settings

# Each core has a test process of its own, so threads of the linear algebra would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

PUBLIC_FEEDERS = Path(__file__).resolve().parents[2] / "shared" / "feeders"


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of the slow tests")


def pytest_collection_modifyitems(config, items):
    cases, left_out = defaultdict(list), set()
    for item in items:
        if (mark := item.get_closest_marker("slow")) and not config.getoption("--thorough"):
            cases[item.path, item.originalname, mark.kwargs["keep"]].append(item)
    for (*_, keep), own in cases.items():
        left_out |= set(own) - {own[k * len(own) // keep] for k in range(keep)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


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
