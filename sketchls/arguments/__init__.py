"""From the arguments of a Python call to a request: named parts and options, as a form would hold them."""

from sketchls.arguments.gathering import Arguments, gather
from sketchls.arguments.parts import is_native, is_sparse, loaded

__all__ = ["Arguments", "gather", "is_native", "is_sparse", "loaded"]
