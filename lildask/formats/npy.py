"""A ``.npy`` file of maps, described as a table, so that it too is read a chunk at a time."""

from pathlib import Path

import numpy as np

from lildask.errors import LildaskError
from lildask.formats.fits import Column, FitsTable, read_header
from lildask.schema import nside_for

_NAMES = {1: ("MAP",), 2: ("Q", "U"), 3: ("I", "Q", "U")}


def read_map_header(path: Path) -> FitsTable:
    """Of a FITS or a ``.npy`` file."""
    return _npy_table(path) if path.suffix.lower() == ".npy" else read_header(path)


def _npy_table(path: Path) -> FitsTable:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        start, maps = array.offset, np.atleast_2d(array)
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise LildaskError(f"It cannot be read as an array of numbers: {error}") from None
    maps = maps.T if maps.shape[0] > maps.shape[-1] else maps
    if maps.ndim != 2 or len(maps) not in _NAMES or array.dtype.kind not in "fiub":
        raise LildaskError(
            "It must hold one map of real numbers, or Q and U, or I, Q and U, not "
            f"{array.dtype} of shape {array.shape}."
        )
    between_maps, between_pixels = maps.strides
    columns = tuple(
        Column(name, k * between_maps, array.dtype.str, 1, None)
        for k, name in enumerate(_NAMES[len(maps)])
    )
    cards = {"NSIDE": nside_for(maps.shape[1])}
    return FitsTable(path, cards, columns, start, between_pixels, maps.shape[1], False)
