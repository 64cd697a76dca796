"""Each channel's noise in one band, where the data show more than was stated.

Noise that was smoothed or striped, and not declared so, has another level in each band. One patch
has too few modes to tell, so all the patches share one factor for each channel. Only an excess
counts as evidence: the foregrounds' variances take up some noise, which looks like a shortfall.
"""

from collections.abc import Callable

import numpy as np

from lildask._typing import Floats

# How far the logarithm of a factor may be from the last band's.
_WIDTH = 1.0
# The foregrounds' priors are not exact, so any number of modes count as at most this many.
_TRUSTED_MODES = 300
# A channel's stated noise stands until the data exceed it by this many σ.
_REFUTED = 5.0
_STEPS, _SETTLED = 8, 0.1
# A step changes a variance by at most these factors.
_LEAST, _MOST = 0.3, 3.0


def find_noise(
    evidence: Callable[[Floats], tuple[Floats, Floats]], last: Floats, modes: float
) -> Floats:
    """The logarithm of each channel's noise variance over the stated one, by Fisher scoring.

    `evidence` gives the likelihood's gradient and curvature at such logarithms, from `modes`
    modes. `last` are those of the band before: a channel that has left 0 is followed down as well.
    """
    found, trust = last.copy(), min(_TRUSTED_MODES / modes, 1)
    floor = np.where(last == 0, 0, -np.inf)
    for _ in range(_STEPS):
        gradient, curvature = evidence(found)
        gradient = trust * gradient - (found - last) / _WIDTH**2
        curvature = trust * curvature + np.eye(len(last)) / _WIDTH**2
        free = (found != 0) | (gradient > _REFUTED * np.sqrt(np.diag(curvature)))
        step = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        found[free] = np.maximum(
            found[free] + np.log(np.clip(1 + step, _LEAST, _MOST)), floor[free]
        )
        if (np.abs(step) < _SETTLED).all():
            break
    return found
