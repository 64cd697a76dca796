"""FITS files, Zarr stores and the run file."""
