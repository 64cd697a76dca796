"""Graphs that are written task by task."""

import dask
import dask.array as da
import numpy as np

import lildask
from lildask.compute.graph import Graph, afresh


def test_an_array_may_be_chunked_along_any_axes():
    graph = Graph("token")
    keys = [[graph.constant("one", np.full((1, 2), 3 * i + k)) for k in range(3)] for i in range(2)]
    array = graph.array("counted", keys, (2, 6), float)
    assert (array.name, array.chunks) == ("counted", ((1, 1), (2, 2, 2)))
    np.testing.assert_array_equal(array, np.arange(6).repeat(2).reshape(2, 6))


def test_arrays_made_afresh_read_their_chunks_for_themselves_and_once():
    reads = []
    source = da.arange(48.0, chunks=4).map_blocks(lambda x: reads.append(1) or x, meta=np.empty(0))
    first, second = afresh(source + 1, source[None] * 2)
    found = dask.compute(first, second, source)
    assert len(reads) == 2 * 12
    np.testing.assert_array_equal(found[0], found[2] + 1)
    np.testing.assert_array_equal(found[1], found[2][None] * 2)


def test_zero_levels_are_the_same_from_arrays(sky):
    arrays = sky["signal"].values, sky["variance"].values
    maps = lildask.from_arrays(*arrays, unit="K_CMB", ordering="nested", instrument="planck")
    own, again = (lildask.fit(given, zero_levels="fit").compute() for given in (sky, maps))
    np.testing.assert_allclose(again["monopole"], own["monopole"], rtol=1e-4)
