"""Where the test sky has holes, and plain numpy sums over its pixels."""

import numpy as np

from tests.support import skies

HOLES = [1, 2, *range(64, 128), 700]
KEEP = skies.beyond(20, 16)


def families(values, nside):
    return np.ma.masked_invalid(np.asarray(values, dtype=float)).reshape(
        *values.shape[:-1], 12 * nside**2, -1
    )


def degraded_sigma(fit, name, nside):
    return (
        np.sqrt((families(fit[f"{name}_sigma"], nside) ** 2).sum(-1))
        / families(fit[name], nside).count(-1)
    ).filled(np.nan)
