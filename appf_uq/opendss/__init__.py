"""The only code that talks to OpenDSS: the reader, the reference solver and script export."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
