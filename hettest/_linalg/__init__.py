"""Projection, rank and leverage: arrays in, arrays out."""

from hettest._linalg.matrices import (
    inverse_gram,
    leverage,
    ratio,
    row_blocks,
    scaled_gram,
    symmetric_root,
)
from hettest._linalg.projection import Projection
from hettest._linalg.rank import independent_columns, is_constant, orthonormal_slopes, storage_noise

__all__ = [
    "Projection",
    "independent_columns",
    "inverse_gram",
    "is_constant",
    "leverage",
    "orthonormal_slopes",
    "ratio",
    "row_blocks",
    "scaled_gram",
    "storage_noise",
    "symmetric_root",
]
