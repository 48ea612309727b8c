"""Bridge to the top-level ``surrogates/`` folder, for checkouts and type checkers."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from surrogates import *  # noqa: F403
else:
    from appf_uq._bridge import load_from_checkout

    load_from_checkout(__name__)
