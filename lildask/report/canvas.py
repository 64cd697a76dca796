"""What every figure is drawn on: one of its own, or the axes that the user gave."""

import io
from typing import Any

import matplotlib.axes
import matplotlib.figure
import numpy as np

from lildask.errors import LildaskError


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float = 6.4, height: float = 4.1) -> Figure:
    """In inches. Its margins are fixed: an automatic layout takes longer than the drawing."""
    figure = Figure(figsize=(width, height), dpi=110)
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.2 / width, 1 - 0.37 / height, 0.08)
    return figure


def panels(ax: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.1)) -> list[Any]:
    """`count` axes side by side, or the user's. One that is given alone takes every panel."""
    if ax is None:
        return list(new_figure(*size).subplots(1, count, sharey=True, squeeze=False)[0])
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) not in (1, count) or not all(isinstance(a, matplotlib.axes.Axes) for a in given):
        several = f", or {count} of them" if count > 1 else ""
        raise LildaskError(f"`ax` must be one matplotlib Axes{several}, not {ax!r}.")
    return given * (count // len(given))


def figure_of(axes: Any) -> matplotlib.figure.Figure:
    """The whole figure, also for axes in a subfigure."""
    return axes.figure.figure


def literal(text: Any) -> None:
    """A user's name is not mathematics, whatever dollar signs it has."""
    text.set_parse_math(False)


def legend(axes: Any, **options: Any) -> None:
    for entry in axes.legend(**{"frameon": False, "fontsize": "small"} | options).get_texts():
        literal(entry)
