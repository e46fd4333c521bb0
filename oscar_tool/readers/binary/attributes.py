"""Attributes, scalars and names of any type as text, which is how the rest of the reader takes settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..cells import decode
from ..table import MAX_COLUMNS, KeyValues


def decoded(text: bytes | str) -> str:
    """A name or value as text. Bytes that are not UTF-8 are read as Windows-1252, which includes Latin-1.

    Examples
    --------
    >>> decoded(b"\\xb5V"), decoded(b"\\xc2\\xb5V")
    ('µV', 'µV')
    """
    # h5py hands over undecodable bytes as surrogates within a string.
    return decode(text if isinstance(text, bytes) else text.encode(errors="surrogateescape"))


def as_text(value: Any) -> str:
    """An attribute or scalar of any type as text. The entries of a vector are separated by tabs."""
    cells = np.ravel(value)[:MAX_COLUMNS]
    if cells.dtype.kind in "fiu":
        return "\t".join(map(repr, cells.tolist()))
    return "\t".join(decoded(cell) if isinstance(cell, bytes | str) else str(cell) for cell in cells)


def as_settings(attributes: Mapping[Any, Any]) -> KeyValues:
    """The keys and values of `attributes`, both as text."""
    return [(decoded(key), as_text(value)) for key, value in attributes.items()]


def as_strings(characters: np.ndarray) -> np.ndarray:
    """The strings in an array of single characters, as netCDF stores text: its last dimension runs along each."""
    characters = np.atleast_1d(characters)
    if characters.strides[-1] != 1:
        characters = characters.copy()
    return characters.view(f"S{characters.shape[-1]}")[..., 0] if characters.size else characters
