"""Encoders turn subvectors into table indices."""

from tabconv_pl.encoders.base import Codebook, Coder, Encoder
from tabconv_pl.encoders.kmeans import KMeans, NearestPrototype

ENCODERS: dict[str, type[Encoder]] = {"kmeans": KMeans}

__all__ = ["Codebook", "Coder", "Encoder", "KMeans", "NearestPrototype"]
