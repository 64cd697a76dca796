"""The fit as each channel sees it: its model, its residuals, and which channel is wrong."""
