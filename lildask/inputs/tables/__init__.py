"""Bandpasses, emission laws and beam windows, from small tables."""

from lildask.inputs.tables.beams import as_window, read_window
from lildask.inputs.tables.spectra import RESPONDS_TO, law_in, read_bandpass, read_law

__all__ = ["RESPONDS_TO", "as_window", "law_in", "read_bandpass", "read_law", "read_window"]
