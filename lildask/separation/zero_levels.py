"""Each channel's monopole and dipole."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.sphere.nested import tiles

AXES = ("x", "y", "z")


def level_variables(
    levels: Any, bands: Any, prefix: str = "", suffix: str = ""
) -> dict[str, xr.Variable]:
    """(channel, 4) as a monopole and a dipole, with a prefix such as ``true_`` or ``_sigma``."""
    about = "standard deviation of the " if suffix else prefix.replace("_", " ")
    parts = {
        "monopole": (("channel",), levels[:, 0]),
        "dipole": (("channel", "axis"), levels[:, 1:]),
    }
    return {
        f"{prefix}{name}{suffix}": xr.Variable(
            dims, values, {"units": "K_CMB", "long_name": f"{about}{name}"}
        )
        for name, (dims, values) in parts.items()
    }


def with_offsets(sky: Any, levels: Any) -> Any:
    """A lazy (..., channel, pixel) plus each channel's monopole and dipole, (channel, 4)."""
    add = partial(_add_offsets, schema.nside_for(sky.shape[-1]), levels)
    return blocks.per_chunk(
        "add-zero-levels", add, blocks.chunk_starts(sky), sky, leading=sky.shape[:-1]
    )


def _add_offsets(nside: int, levels: Array, start: Array, sky: Array) -> Array:
    result, levels = np.empty(sky.shape, np.float32), levels.astype(np.float32)
    for place, tile in tiles(nside, int(start[0]), sky.shape[-1]):
        z, cosine, azimuth = tile.angles()
        basis = np.stack([np.ones_like(z), cosine * np.cos(azimuth), cosine * np.sin(azimuth), z])
        np.add(sky[..., place], levels @ basis, out=result[..., place])
    return result
