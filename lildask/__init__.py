"""Per-pixel CMB component separation (LIL, Khatri 2015) on xarray, Zarr and dask.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts without the heavy libraries.
"""

from importlib import import_module
from typing import Any

from lildask._version import __version__

_HOMES = {
    "LildaskError": "errors",
    "LildaskWarning": "errors",
    "Band": "physics.bands",
    "Model": "physics.model",
    "component": "inputs.tables.spectra",
    "open_maps": "inputs.maps",
    "from_arrays": "inputs.arrays",
    "simulate": "simulation",
    "rebeam": "resolution.rebeam",
    "fit": "separation.fit",
    "fit_block": "separation.fit",
    "preset": "physics.presets",
    "apply_weights": "separation.weights",
    "forecast": "forecasting",
    "open_forecast": "forecasting",
    "write": "store.write",
    "open_fit": "store.read",
    "export": "store.fits_export",
    "open_map": "inputs.single_maps",
    "residual_map": "analysis.compare",
    "channel_maps": "analysis.channels.maps",
    "channel_residuals": "analysis.channels.maps",
    "degrade": "inputs.single_maps",
    "chi2_histogram": "analysis.chi2",
    "normalized_error_pdf": "analysis.errors",
    "half_difference_pdf": "analysis.errors",
    "open_mask": "inputs.masks",
    "make_mask": "analysis.masks",
    "apodize": "analysis.masks",
    "power_spectrum": "analysis.spectra",
    "fit_spectra": "analysis.spectra",
    "plot_map": "report.maps",
    "plot_pixel": "report.pixel",
    "plot_chi2_histogram": "report.curves",
    "plot_error_pdf": "report.curves",
    "plot_spectrum": "report.curves",
    "report_html": "report.page",
    "plot_forecast": "report.forecast",
    "plot_r_histogram": "report.forecast",
    "forecast_html": "report.forecast",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lildask' has no attribute {name!r}")
    value = getattr(import_module(f"lildask.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
