"""The options that name a map or a mask, and their opening."""

from typing import Annotated, Any

import typer

Operand = Annotated[str, typer.Argument(help="A fit store, simulated maps, or a FITS map.")]
Mask = Annotated[str | None, typer.Option(help="A mask store or a FITS mask: 1 keeps a pixel.")]
MaskColumn = Annotated[
    str | None, typer.Option(help="The column of a FITS mask: a name, or a position from 0.")
]
ComponentName = Annotated[str, typer.Option(help="The variable to take from a store.")]
Truth = Annotated[str | None, typer.Option(help="The simulated maps that were fitted.")]
Unit = Annotated[str | None, typer.Option(help="The unit of a FITS map that states none.")]
Column = Annotated[
    str | None,
    typer.Option(help="The column of a FITS map: a name, or a position from 0. Q,U names two."),
]
Ordering = Annotated[
    str | None, typer.Option(help="ring or nested, for FITS or .npy files that state none.")
]
SubtractCib = Annotated[
    bool | None,
    typer.Option(
        help="Subtract the CIB monopole from Planck's HFI maps. Default: only warn of it."
    ),
]


def open_operand(
    path: str,
    unit: str | None,
    column: str | None,
    ordering: str | None,
    stokes: str | None = None,
    component: str = "cmb",
) -> Any:
    """The options serve all of a command's files, so they only fill what a file leaves open."""
    from lildask.inputs.single_maps import as_map
    from lildask.store.read import holds_store, open_store

    if holds_store(path):
        return open_store(path)
    columns = column.split(",") if column and "," in column else column
    given = {"file": path, "column": columns, "ordering": ordering}
    return as_map(given, component, unit=unit, stokes=stokes)


def open_mask(path: str | None, column: str | None, ordering: str | None) -> Any:
    from lildask.inputs.masks import mask_dataset
    from lildask.store.read import holds_store, open_store

    if path and holds_store(path):
        return open_store(path, "mask")
    return path and mask_dataset({"file": path, "column": column, "ordering": ordering})
