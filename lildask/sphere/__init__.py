"""The only callers of healpy and ducc0."""
