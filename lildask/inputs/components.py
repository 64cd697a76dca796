"""Moved. This goes when its callers have followed."""

from lildask.inputs.tables.spectra import component as component
