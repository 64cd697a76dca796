"""What a multiscale fit holds besides the variables of any other, and how to read it."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from lildask import schema
from lildask._typing import Floats
from lildask.physics.model import Model
from lildask.sphere.beams import gaussian_window
from lildask.sphere.needlets import fade

METHOD = "multiscale"
#: The attribute by which a σ map names the variable that splits its variance by scale.
BAND_VARIANCE = "band_variance"
BAND_DIMS = ("needlet", "cell")

_STATISTICS = {
    "chi2": "local mean χ² of one needlet mode",
    "dof": "degrees of freedom of one needlet mode",
    "iterations": "iterations of the search for the foregrounds' variances",
}


def is_multiscale(fit: xr.Dataset | xr.DataArray) -> bool:
    """Whether `fit` was made scale by scale."""
    return bool(fit.attrs.get("settings", {}).get("method") == METHOD)


def stated_window(attrs: Mapping[Any, Any], lmax: int) -> Floats:
    """The b_ℓ that a map's attributes state: a Gaussian, faded out over ``taper_ell``."""
    window = gaussian_window(float(attrs.get("fwhm_arcmin", 0.0)), lmax)
    if "taper_ell" in attrs:
        start, end = attrs["taper_ell"]
        window = window * fade(start, end, lmax) ** 2
    return window


def band_variance_name(sigma_name: str) -> str:
    return f"{sigma_name.removesuffix('_sigma')}_{BAND_VARIANCE}"


def band_variance(sigma: schema.Variable) -> schema.Variable:
    """The row of the variable that splits the variance of `sigma` by scale."""
    units = "K_CMB^2" if sigma.units == "K_CMB" else f"({sigma.units})^2"
    meaning = f"square of the {sigma.long_name}, in each needlet band"
    return schema.Variable(BAND_DIMS, units, meaning, BAND_VARIANCE)


def map_variables(model: Model, *, splits: bool) -> dict[str, schema.Variable]:
    """The variables along ``pix``: those of a per-pixel fit, less the indices."""
    rows = schema.fit_variables(model, select=False, splits=splits)
    endings = ("", "_sigma", "_half_sum", "_half_difference", "_half_sigma")
    names = [c.name + ending for c in model.components for ending in endings]
    table = {name: rows[name] for name in names if name in rows}
    for name, meaning in _STATISTICS.items():
        row = rows[name]
        table[name] = schema.Variable(row.dims, row.units, meaning, row.role, row.dtype)
    return table | {"flags": rows["flags"]}
