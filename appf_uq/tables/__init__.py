"""The one reader of users' tables: meters, profiles and lists of DER."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
