"""Units, bands, emission laws and the sky model, as plain frozen data."""
