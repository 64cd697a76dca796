"""Moved. This goes when its callers have followed."""

from lildask.inputs.single_maps import degrade as degrade
