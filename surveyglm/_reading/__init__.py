"""A printed table in, as text or a file; a frame with a row for each cell out."""

from .numerals import read_column
from .tidy import read_published

__all__ = ["read_column", "read_published"]
