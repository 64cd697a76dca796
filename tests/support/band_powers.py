"""Band powers of many maps, without a dask graph for each."""

import numpy as np

from lildask.sphere.coupling import Weighting
from lildask.sphere.pixels import nside_of_map
from lildask.sphere.pseudo_cl import Bins, master_for, pseudo_spectra


def band_powers(maps, mask, lmax, width, *, others=None, beam=None, bin_weights="dl", purify=False):
    """Shaped (map, spectrum, bin). With `others`, the cross spectra of pairs."""
    bins = Bins(nside_of_map(mask), lmax, width, bin_weights)
    weighting = Weighting(mask, bins.reach, purify=purify)
    first = list(map(weighting.transform, maps))
    second = first if others is None else map(weighting.transform, others)
    master = master_for(weighting.weights, bins, len(first[0]) == 2, purify)
    return master.bandpowers(np.array(list(map(pseudo_spectra, first, second))), beam)
