"""The kinds of sketch, by name."""

from solver.embeddings.base import Embedding
from solver.embeddings.gaussian import Gaussian
from solver.embeddings.haar import Haar
from solver.embeddings.sparse_sign import SparseSign
from solver.embeddings.srht import Srht

EMBEDDINGS: dict[str, type[Embedding]] = {"srht": Srht, "gaussian": Gaussian, "haar": Haar, "sparse_sign": SparseSign}

__all__ = ["EMBEDDINGS", "Embedding"]
