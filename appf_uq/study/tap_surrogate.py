"""Where the ``taps`` entry point leads. Editable installs keep that path until they are redone."""

from appf_uq.analyses.tap_surrogate import TapSurrogate

__all__ = ["TapSurrogate"]
