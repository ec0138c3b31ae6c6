"""What a solve returns: a reply that can also predict and sum itself up."""

from sketchls.results.result import Result
from sketchls.results.result import Result as Solution

__all__ = ["Result", "Solution"]
