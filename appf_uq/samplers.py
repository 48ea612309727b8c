"""Bridge to the top-level ``samplers/`` folder, for checkouts and type checkers."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from samplers import *  # noqa: F403
else:
    from appf_uq._bridge import load_from_checkout

    load_from_checkout(__name__)
