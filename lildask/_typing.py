"""The types that every layer shares."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Union

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from astropy.units import Quantity

Array = NDArray[Any]
Floats = NDArray[np.float64]

# These are unions at run time too, so that ``Angle | None`` works in any signature.
#: An angle with its unit, such as ``"5 arcmin"``.
Angle = Union[str, "Quantity"]
#: One map: a NESTED array, a file or store, or ``{"file": ...}`` with settings of `open_map`.
MapLike = Union[
    "xr.Dataset", "xr.DataArray", Array, "da.Array", str, os.PathLike[str], Mapping[str, Any]
]
#: A map in which 1 or True means keep.
MaskLike = MapLike
