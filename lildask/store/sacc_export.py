"""Spectra as a SACC file: the band powers, their covariance and their windows."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._version import __version__
from lildask.errors import LildaskError


def require_sacc() -> Any:
    """The library, which is an extra."""
    try:
        import sacc
    except ImportError as error:
        raise LildaskError(
            "Writing a SACC file needs the sacc library. Install lildask with its `sacc` extra."
        ) from error
    return sacc


def sacc_bytes(spectra: xr.Dataset) -> bytes:
    """The FITS form of ``cl`` in the result of `power_spectrum` or `fit_spectra`.

    A SACC window answers to one spectrum. Each here has the columns of its own spectrum first,
    which its data points name, and then those of the others, in the file's order.
    """
    sacc = require_sacc()
    schema.require_kind(spectra, "spectrum", ("cl", "covariance", "window"))
    spectra = _square(spectra[["cl", "covariance", "window"]]).compute()
    names, file = [str(name) for name in spectra["spectrum"].values], sacc.Sacc()
    multipoles = spectra["multipole"].values
    unit = spectra["cl"].attrs["units"].removesuffix("^2").strip("()")
    tracers = spectra.attrs["tracers"]
    for tracer, letter in dict(zip(tracers, names[0], strict=True)).items():
        # The windows hold whatever beam was divided out, so a theory needs none.
        spin, beam = 0 if letter == "T" else 2, np.ones(multipoles.size)
        file.add_tracer("Map", tracer, spin=spin, ell=multipoles, beam=beam, map_unit=unit)
    for name in names:
        own = spectra.sel(spectrum=name)
        true = [name, *(other for other in names if other != name)]
        columns = own["window"].sel(true_spectrum=true).transpose("multipole", "true_spectrum", ...)
        window = sacc.BandpowerWindow(multipoles, columns.values.reshape(multipoles.size, -1))
        kind = f"cl_{name.replace('T', '0').lower()}"
        for index, (ell, value) in enumerate(zip(own["ell"].values, own["cl"].values, strict=True)):
            file.add_data_point(
                kind, tuple(tracers), float(value), ell=float(ell), window=window, window_ind=index
            )
    matrix = spectra["covariance"].transpose("spectrum", "ell", "other_spectrum", "other_ell")
    file.add_covariance(matrix.values.reshape(len(file), len(file)))
    file.metadata["creator"] = f"lildask {__version__}"
    file.metadata["units"] = spectra["cl"].attrs["units"]
    file.metadata["beam_divided_out"] = spectra.attrs["beam"]
    file.metadata["pixel_window_divided_out"] = bool(spectra.attrs["pixel_window"])
    file.metadata["purified"] = bool(spectra.attrs["purify"])
    # The library writes only to a path.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spectra.fits")
        file.save_fits(str(path))
        return path.read_bytes()


def _square(spectra: xr.Dataset) -> xr.Dataset:
    """With every axis of spectra, and a covariance of just the spectra and bins that were kept."""
    if "spectrum" not in spectra.coords:
        spectra = spectra.assign(
            covariance=spectra["covariance"].expand_dims(other_spectrum=["TT"]),
            window=spectra["window"].expand_dims(true_spectrum=["TT"]),
        ).assign_coords(spectrum="TT")
    for dim in ("spectrum", "ell"):
        if dim not in spectra.dims:
            spectra = spectra.expand_dims(dim)
    return spectra.sel(other_spectrum=spectra["spectrum"].values, other_ell=spectra["ell"].values)
