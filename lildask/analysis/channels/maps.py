"""The fitted model seen in each channel: the appendix of Khatri (2015)."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import MapLike
from lildask.analysis.channels.model import TALLIES, ChannelModel, Pixels, channel_model
from lildask.analysis.errors import labelled
from lildask.compute import blocks
from lildask.inputs.masks import kept

# With less of a channel's noise left in its residual, the search's tolerance would be measured.
_LEAST_FREEDOM = 1e-3


def channel_maps(fit: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """The summed ``foreground``, and the ``residual`` of data minus model, in the maps' unit, lazy.

    `maps` are those that were fitted. The faint rules apply as they did in the fit, so the
    residuals give back ``chi2``.
    """
    model, pixels, signal = channel_model(fit, maps)
    leading = (2, *signal.shape[:-1])
    both = blocks.per_chunk("evaluate-model", partial(_maps, model), *pixels.flat, leading=leading)
    meanings = {"foreground": "sum of the fitted foregrounds", "residual": "data minus model"}
    variables = {
        name: schema.Variable(schema.MAPS["signal"].dims, "K_CMB", meaning).wrap(array)
        for (name, meaning), array in zip(meanings.items(), both, strict=True)
    }
    attrs = schema.derived_attrs("residual", schema.nside_of(fit), fit, maps)
    return schema.with_bands(xr.Dataset(variables, signal.coords, attrs), schema.bands_of(fit))


def channel_residuals(
    fit: xr.Dataset, maps: xr.Dataset, *, mask: MapLike | None = None
) -> xr.Dataset:
    """For each channel, how data minus model compares with what it should scatter by. Lazy.

    A fit absorbs part of each channel's noise, so the residual should scatter by less than that
    noise. The share that is left is worked out in each pixel, from the parameters that were free
    to move there. So is the mean that bounds and selection give it, which is taken off. Q and U
    are counted together.

    Parameters
    ----------
    fit, maps
        A per-pixel fit, and the maps that it was made from.
    mask
        Count only the pixels that it keeps. On the Galactic plane few models are right.

    Returns
    -------
    xarray.Dataset
        Along ``channel``: the ``width``, which is 1 where the model and the noise are right; the
        ``mean``, which is then 0; ``freedom``, the share of the noise's variance that the fit
        leaves; and the ``count`` of values. Where the fit leaves nothing, the first two are NaN.
        A fault in one channel shows in the others too.
    """
    model, pixels, signal = channel_model(fit, maps)
    arrays, shape = (kept(mask, signal), *pixels.flat), (len(TALLIES), signal.sizes["channel"])
    tally = blocks.sum_chunks("tally-residuals", partial(_tally, model), *arrays, shape=shape)
    return describe_residuals(tally, signal["channel"])


def describe_residuals(tally: Any, channels: xr.DataArray) -> xr.Dataset:
    """`channel_residuals`' result, from the sums of `TALLIES`, lazy or not."""
    where = da.where if isinstance(tally, da.Array) else np.where
    count = tally[0]
    found, square, expected, expected_square = tally[1:] / where(count > 0, count, np.nan)
    freedom = expected_square - expected**2
    scatter = np.sqrt(where(freedom > _LEAST_FREEDOM, freedom, np.nan))
    mean, width = (found - expected) / scatter, np.sqrt(np.maximum(square - found**2, 0)) / scatter
    variables = {
        "mean": labelled("channel", mean, "mean residual, over its expected scatter"),
        "width": labelled("channel", width, "scatter of the residual, over that expected"),
        "freedom": labelled("channel", freedom, "share of the noise's variance that is left"),
        "count": labelled("channel", count.astype(int), "values"),
    }
    return xr.Dataset(variables, coords={"channel": channels.variable})


def _maps(model: ChannelModel, *arrays: Any) -> Any:
    pixels = Pixels.of(*arrays)
    foreground, total = model.sums(pixels).reshape(2, *pixels.signal.shape)
    return np.array([foreground, pixels.signal - total], dtype=np.float32)


def _tally(model: ChannelModel, keep: Any, *arrays: Any) -> Any:
    return model.tally(model.residuals(Pixels.of(*arrays).take(keep)))
