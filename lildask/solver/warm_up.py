"""Compile the kernels ahead of their first use. ``python -m lildask.solver.warm_up`` does all."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import event

from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.physics.model_spec import component
from lildask.solver.problem import METHODS, build_problem
from lildask.solver.solve import solve


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[str], None]) -> None:
        self.announce, self.is_said = announce, False

    def on_start(self, happening: Any) -> None:
        if not self.is_said:
            self.announce(
                "Compiling the solver for this CPU. Later runs load it from numba's cache."
            )
        self.is_said = True

    def on_end(self, happening: Any) -> None:
        pass


def warm_up(*, patches: bool, announce: Callable[[str], None], method: str = "bounded") -> None:
    """Fit four pixels: one compilation serves every model. `announce` is called if it compiles.

    With `patches`, the kernels of shared indices are compiled too.
    """
    bands = [Band.at_frequency(str(frequency), frequency) for frequency in (90, 150)]
    problem = build_problem(Model([component("cmb", "cmb")]), bands, method=method)
    with event.install_listener("numba:compile", _Announcer(announce)):
        solve(problem, np.ones((2, 4)), np.ones((2, 4)))
        if patches:
            from lildask.solver.patches import search

            search.warm_up()


if __name__ == "__main__":
    for name, finds_optimum in METHODS.items():
        warm_up(patches=finds_optimum, announce=print, method=name)
