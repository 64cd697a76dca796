"""Moved. This goes when its callers have followed."""

from lildask.inputs.metadata import parse_stokes as parse_stokes
