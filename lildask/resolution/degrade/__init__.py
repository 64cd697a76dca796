"""Maps, fits and masks at a coarser nside. Each `sigma_*` file is one rule for a degraded σ."""
