"""The local variance of each column, by restricted maximum likelihood with a prior.

The data's covariance is C = N + Σ s a aᵀ, plus the CMB. The CMB is projected out first, so that
it cannot be cancelled by chance as in an ILC. Everything here is in units of the noise: N = 1.
"""

from collections.abc import Callable

import numpy as np

from lildask._typing import Floats

ITERATIONS = 10
# A step changes a variance by at most these factors.
_LEAST, _MOST = 0.1, 100.0


def projection(columns: Floats, variances: Floats, cmb: Floats | None) -> tuple[Floats, Floats]:
    """P = C⁻¹ with the `cmb` (patch, channel) projected out, and the weights that give the CMB."""
    covariance = (columns * variances[:, None]) @ columns.swapaxes(1, 2)
    inverse = np.linalg.inv(covariance + np.eye(columns.shape[1])).astype(float, copy=False)
    if cmb is None:
        return inverse, np.zeros(columns.shape[:2])
    toward = (inverse @ cmb[..., None])[..., 0]
    weights = toward / np.einsum("pc,pc->p", toward, cmb)[:, None]
    return inverse - toward[:, :, None] * weights[:, None], weights


def find_variances(
    columns: Floats,
    cmb: Floats | None,
    seen: Floats,
    modes: Floats,
    start: Floats,
    expected: Callable[[Floats], Floats],
    widths: Floats,
) -> Floats:
    """The most probable variances (patch, column), by Fisher scoring.

    `seen` (patch, channel, channel) is the covariance of `modes` independent modes. The prior on
    each variance is log-normal, with `widths`, about what `expected` gives for the others' values.
    """
    variances, half = start, modes[:, None] / 2
    diagonal = np.arange(columns.shape[-1])
    for _ in range(ITERATIONS):
        scaled = columns * np.sqrt(variances)[:, None]
        filters = projection(columns, variances, cmb)[0] @ scaled
        overlap = scaled.swapaxes(1, 2) @ filters
        excess = np.einsum("pck,pck->pk", filters, seen @ filters) - overlap[:, diagonal, diagonal]
        gradient = half * excess - np.log(variances / expected(variances)) / widths**2
        curvature = half[..., None] * overlap**2
        # Where the data want more than the prior allows, a full step would overshoot for ever.
        curvature[:, diagonal, diagonal] += widths**-2.0 + half * np.maximum(excess, 0) / 2
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        variances = variances * np.clip(1 + step, _LEAST, _MOST)
    return variances


def noise_evidence(
    columns: Floats,
    cmb: Floats | None,
    seen: Floats,
    modes: Floats,
    variances: Floats,
    widths: Floats,
    shares: Floats,
) -> tuple[Floats, Floats]:
    """The gradient and curvature, over all patches, by the logarithm of each channel's noise.

    That noise is `shares` (patch, channel) of N. The `variances` are those of `find_variances`,
    and are free to follow: what a foreground could explain as well is no evidence.
    """
    inverse, half = projection(columns, variances, cmb)[0], modes[:, None, None] / 2
    scaled = columns * np.sqrt(variances)[:, None]
    filters = inverse @ scaled
    excess = shares * np.einsum("pcc->pc", inverse @ seen @ inverse - inverse)
    own = half * shares[:, :, None] * inverse**2 * shares[:, None]
    mixed = half * shares[:, :, None] * filters**2
    local = half * (scaled.swapaxes(1, 2) @ filters) ** 2 + np.diag(widths**-2.0)
    curvature = own - mixed @ np.linalg.solve(local, mixed.swapaxes(1, 2))
    return modes @ excess / 2, curvature.sum(axis=0)
