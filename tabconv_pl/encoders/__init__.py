"""Encoders turn subvectors into table indices."""

from tabconv_pl.encoders.base import Codebook, Coder, Encoder
from tabconv_pl.encoders.grid import GridLookup
from tabconv_pl.encoders.kmeans import KMeans, NearestPrototype
from tabconv_pl.encoders.lsh import LSH, HyperplaneSides
from tabconv_pl.encoders.sparse import SparseKMeans
from tabconv_pl.encoders.tree import DecisionTree, Tree

ENCODERS: dict[str, type[Encoder]] = {"sparse": SparseKMeans, "kmeans": KMeans, "lsh": LSH, "tree": Tree}

__all__ = [
    "LSH",
    "Codebook",
    "Coder",
    "DecisionTree",
    "Encoder",
    "GridLookup",
    "HyperplaneSides",
    "KMeans",
    "NearestPrototype",
    "SparseKMeans",
    "Tree",
]
