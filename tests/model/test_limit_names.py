import pytest

import appf_uq as uq


@pytest.mark.parametrize(
    ("name", "high_pu"), [("ANSI C84.1 A", 1.05), ("ANSI C84.1 Range B", 1.058), ("EN 50160", 1.1)]
)
def test_limits_are_found_by_the_standards_full_name(name, high_pu):
    assert uq.Limits.named(name).high_pu == high_pu


def test_half_a_name_favours_neither_range():
    with pytest.raises(ValueError, match=r"use ansi-a, ansi-b, en50160, .* or numbers\.$"):
        uq.Limits.named("ansi")
