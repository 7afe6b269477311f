"""Optimal redshift weights for galaxy clustering and galaxy-galaxy lensing.

The method is that of Ruggeri & Blake, arXiv:2006.11297. The names in `__all__` are the public
interface, and everything in the submodules may change.
"""

import lazy_loader

# __init__.pyi lists the names. Each loads on first use, so annotating never waits for CAMB.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
