"""Reductions, masks, spectra and comparisons: numbers only."""
