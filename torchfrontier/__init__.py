"""Batched, differentiable stochastic frontier models for panel data.

The public interface is the names in `__all__` here, and in `models`, `nn`, `datasets` and `extend`.
"""

import lazy_loader as _lazy

from torchfrontier.version import __version__ as __version__

# Each name in __init__.pyi is imported on first use, so that the command line's help does not wait for torch.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
