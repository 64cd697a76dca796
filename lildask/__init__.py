"""Per-pixel CMB component separation (LIL, Khatri 2015) on xarray, Zarr and dask.

The names in ``__init__.pyi`` are the public interface. Each is imported on first use, so that the
command line starts without the heavy libraries.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
