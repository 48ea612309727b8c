"""A cache of machine code in any state gives the right answer."""

import errno

import pytest
from numba.core import event
from numba.core.codegen import JITCPUCodegen

from appf_uq.jit import cache
from appf_uq.jit.kernel import kernel

FACTOR = 2


def scaled(x):
    return int(FACTOR * x)


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    monkeypatch.setenv("APPF_UQ_CACHE_DIR", str(tmp_path))
    assert kernel(scaled)(2) == 4
    with event.install_recorder("numba:compile") as recorder:
        yield lambda: sum(happening.is_start for _, happening in recorder.buffer)


def assert_rebuilt_once(compilations):
    before = compilations()
    for _ in range(2):
        assert (kernel(scaled)(2), compilations()) == (4, before + 1)


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "changed": lambda data: data[:100] + bytes(byte ^ 1 for byte in data[100:200]) + data[200:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(compilations, tmp_path, damage):
    (file,) = tmp_path.iterdir()
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert_rebuilt_once(compilations)


def test_the_entry_of_another_signature_is_not_taken(compilations, tmp_path):
    (first,) = tmp_path.iterdir()
    assert kernel(scaled)(2.5) == 5
    (second,) = set(tmp_path.iterdir()) - {first}
    first.write_bytes(second.read_bytes())
    assert_rebuilt_once(compilations)


def test_a_changed_constant_or_processor_is_compiled_anew(compilations, monkeypatch):
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "processor"))
    assert_rebuilt_once(compilations)
    monkeypatch.setitem(globals(), "FACTOR", 3)
    assert kernel(scaled)(2) == 6


def test_a_change_in_what_a_kernel_calls_changes_its_key(monkeypatch):
    from appf_uq.engine.kernels import convergence, tiles

    before = repr(cache._code_of(tiles.solve_tiles.__wrapped__))
    assert " at 0x" not in before  # An address would differ in the next process.
    monkeypatch.setattr(convergence, "_MAX_STEPS", 41)
    assert repr(cache._code_of(tiles.solve_tiles.__wrapped__)) != before


def test_numbas_variable_also_names_the_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("APPF_UQ_CACHE_DIR", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "new"))
    assert kernel(scaled)(2) == 4
    assert len(list((tmp_path / "new").iterdir())) == 1


def test_a_full_or_read_only_folder_is_bypassed(compilations, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No way")

    monkeypatch.setattr(cache, "write_bytes", refuse)
    assert kernel(scaled)(1.5) == 3
    assert "APPF_UQ_CACHE_DIR" in caplog.text
