"""Does the spread of my errors change, where, by how much, and what do I do about it?

The names in ``__init__.pyi`` are imported on first use, so ``import hettest`` loads nothing heavy.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
