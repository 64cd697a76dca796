"""Indices that pixels share, each on patches of its own.

With the shared indices held, every pixel is an ordinary one, and fits its own amplitudes, model
and remaining indices. What is left is a search over the patches' values alone.

A *partition* cuts the sky into patches, and serves one or more shared indices. A *cell* is a set
of pixels that lie in the same patch of every partition. Pixels enter the search only as sums over
cells. A *group* is the cells that patches link together: each group is a search of its own.

With ``index_nside="auto"``, `departures` takes the place of that search.
"""
