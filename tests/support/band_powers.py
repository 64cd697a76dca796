"""Band powers of many maps, without a dask graph for each."""

import numpy as np

from lildask.sphere import pseudo_cl
from lildask.sphere.coupling import Weighting
from lildask.sphere.pixels import nside_of_map


def band_powers(maps, mask, lmax, width, *, others=None, beam=None, bin_weights="dl", purify=False):
    """Shaped (map, spectrum, bin). With `others`, the cross spectra of pairs, a scalar first."""
    bins = pseudo_cl.Bins(nside_of_map(mask), lmax, width, bin_weights)
    weighting = Weighting(mask, bins.reach, purify=purify)
    first = list(map(weighting.transform, maps))
    second = first if others is None else list(map(weighting.transform, others))
    if len(first[0]) == 1:
        names = pseudo_cl.SCALAR if len(second[0]) == 1 else pseudo_cl.MIXED
    else:
        names = pseudo_cl.POLARIZED if others is None else pseudo_cl.POLARIZED_PAIR
    estimator = pseudo_cl.estimator_for(weighting.weights, bins, names, purify)
    return estimator.bandpowers(np.array(list(map(pseudo_cl.pseudo_spectra, first, second))), beam)
