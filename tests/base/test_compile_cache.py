"""A compile cache in any state gives the right answer, and follows every file that kernels use."""

import errno
import pickle
from pathlib import Path

import numba
import pytest

from appf_uq.base import compiling


def fresh_kernel():
    """As a new process would find it."""

    def doubled(x):
        return 2 * x

    return compiling.kernel(doubled)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert fresh_kernel()(2) == 4
    return next(tmp_path.iterdir())


def assert_rebuilt():
    for hits in (0, 1):
        kernel = fresh_kernel()
        assert (kernel(2), sum(kernel.stats.cache_hits.values())) == (4, hits)


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: bytes(range(256)),
    "of another version": lambda data: pickle.dumps("0.1") + data,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(cache, suffix, damage):
    (file,) = cache.glob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert_rebuilt()


def test_damaged_machine_code_is_never_run(cache):
    (file,) = cache.glob("*.nbc")
    data = file.read_bytes()
    file.write_bytes(data[:400] + bytes(byte ^ 1 for byte in data[400:600]) + data[600:])
    assert_rebuilt()


def test_the_entry_of_another_signature_is_not_taken(cache):
    fresh_kernel()(2.5)
    first, second = sorted(cache.glob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert_rebuilt()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_turns_full_or_read_only_is_bypassed(cache, number, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(number, "No way")

    kernel = fresh_kernel()
    monkeypatch.setattr(compiling._CheckedFiles, "_open_for_write", refuse)
    assert kernel(1.5) == 3
    assert "NUMBA_CACHE_DIR" in caplog.text


@pytest.mark.parametrize(
    "statement",
    [
        "import math, appf_uq.grid.laws as laws",
        "from appf_uq.grid import der, laws",
        "from appf_uq.grid import (\n    der,\n    laws,\n)",
        "if True:\n    from appf_uq.grid.laws import BAND  # noqa",
        "from ...grid.laws import BAND",
    ],
)
def test_the_digest_follows_every_form_of_import(statement):
    package = compiling._PACKAGE
    found = compiling._imported_files(package / "engine/kernels/new.py", statement.encode())
    assert package / "grid/laws.py" in found


def test_the_digest_covers_constants_and_the_records_that_kernels_are_given(monkeypatch):
    read, seen = Path.read_bytes, set()
    monkeypatch.setattr(Path, "read_bytes", lambda path: seen.add(path) or read(path))
    kernels = compiling._PACKAGE / "engine/kernels"
    compiling._source_digest.__wrapped__(kernels / "tiles.py")
    records = {p for p in kernels.glob("*.py") if b"(NamedTuple)" in read(p)}
    assert {*records, compiling._PACKAGE / "grid/laws.py", Path(compiling.__file__)} <= seen
