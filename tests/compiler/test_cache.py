"""A cache of machine code in any state gives the right answer."""

import errno

import pytest

from appf_uq.compiler import machine_code
from appf_uq.compiler.kernel import kernel

FACTOR = 2


def scaled(x):
    return int(FACTOR * x)


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    monkeypatch.setenv("APPF_UQ_CACHE_DIR", str(tmp_path))
    seen, compiled = [], machine_code._compiled
    monkeypatch.setattr(machine_code, "_compiled", lambda s: seen.append(s) or compiled(s))
    assert kernel(scaled)(2) == 4
    return seen


def assert_rebuilt_once(compilations):
    compilations.clear()
    for _ in range(2):
        assert (kernel(scaled)(2), len(compilations)) == (4, 1)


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
    triple, _, _ = machine_code._processor()
    monkeypatch.setattr(machine_code, "_processor", lambda: (triple, "generic", ""))
    assert_rebuilt_once(compilations)
    monkeypatch.setitem(globals(), "FACTOR", 3)
    assert kernel(scaled)(2) == 6


def test_the_variable_of_the_first_release_still_names_the_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("APPF_UQ_CACHE_DIR", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "new"))
    assert kernel(scaled)(2) == 4
    assert len(list((tmp_path / "new").iterdir())) == 1


def test_a_full_or_read_only_folder_is_bypassed(compilations, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No way")

    monkeypatch.setattr(machine_code, "write_bytes", refuse)
    assert kernel(scaled)(1.5) == 3
    assert "APPF_UQ_CACHE_DIR" in caplog.text


def test_a_known_origin_spares_the_translation(compilations):
    compilations.clear()
    translated = []

    def translate():
        translated.append(1)
        return "define void @entry(ptr %arguments, ptr %out) { ret void }"

    for origin in ("one state", "one state", "another", None):
        machine_code.entry_point("nothing", translate, origin)
    assert (len(translated), len(compilations)) == (3, 1)
