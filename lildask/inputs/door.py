"""The one door: what a source states is joined with what the user said, by one set of rules.

1. What only one of them says is taken. What neither says is refused, or has a stated default.
2. Where they differ the source counts, unless the user's word is one that corrects sources.
3. A column is not taken for what its name or its values say that it is not.
4. NaN, infinity, masked values and UNSEEN in any unit are missing.
"""

from collections.abc import Callable
from dataclasses import replace

from lildask.errors import LildaskError
from lildask.inputs import columns, plausibility
from lildask.inputs.joined_units import map_unit, with_noise_units
from lildask.inputs.layers import Conversion, FilePixels, Layer
from lildask.inputs.sources import Field, Source
from lildask.inputs.spellings import parse_frame, parse_ordering, parse_polcconv
from lildask.inputs.statements import Entry, Problems, Role, Said, collecting, parsed, warn
from lildask.physics.units import Unit, parse_unit
from lildask.solver.observations import ABSURD
from lildask.sphere.pixels import looks_reordered

_PARSERS = {"ordering": parse_ordering, "frame": parse_frame, "polcconv": parse_polcconv}


def admit(source: Source, role: Role, said: Said, *, stokes: str = "I", name: str = "") -> Entry:
    """Let `source` in as `role`, or say all that is wrong with it. Nothing lazy is computed.

    `name` is the variable that a plain map stands for.
    """
    problems: list[str] = []
    settled, fields = {}, {}
    for key in _PARSERS:
        with collecting(problems, source.label):
            if key != "polcconv" or stokes == "QU":
                settled[key] = _settle(source, said, key)
    if said.beside and len({settled.get("frame"), said.beside.frame} - {"unknown", None}) > 1:
        problems.append(
            f"{source.label}: It is {settled['frame']}, and its channel is {said.beside.frame}. "
            "Rotate them to one frame."
        )
    with collecting(problems, source.label):
        fields = _fields(source, role, said, stokes, name)
    entry = Entry(source, role, said, settled, fields)
    with collecting(problems, source.label):
        if fields and role == "noise":
            entry = with_noise_units(entry, stokes)
        elif role in ("channel", "map", "parameter"):
            entry = replace(
                entry, units={k: map_unit(source, f, role, said, name) for k, f in fields.items()}
            )
    if not problems:
        with collecting(problems, source.label):
            entry = replace(entry, layers=_layers(entry, role))
            _look_at_values(entry, role)
    if problems:
        raise Problems(*problems)
    return entry


def _settle(source: Source, said: Said, key: str) -> str:
    parse: Callable[[str], str] = _PARSERS[key]
    own, given, corrects = source.stated.get(key), getattr(said, key), key in said.corrects
    if said.beside:
        # A correction reaches the files that make the same mistake as the channel's.
        channel = said.beside
        given = channel.settled.get(key) if key == "polcconv" else getattr(channel.said, key)
        corrects = parsed(parse, own) == parsed(parse, channel.source.stated.get(key))
    stated = parsed(parse, own) if given else own and parse(own)
    if stated == "unknown":
        stated = None
    if not (stated or given):
        if key == "ordering" and source.table:
            raise LildaskError(
                'Its header has no ORDERING. Set `ordering` to "ring" or "nested": the wrong one '
                "scrambles the sky."
            )
        return {"ordering": "nested", "frame": "unknown", "polcconv": "COSMO"}[key]
    if not given or not stated or parse(given) == stated:
        return stated or parse(given)
    taken = parse(given) if corrects else stated
    if not (said.is_shared or said.beside) and (key == "ordering" or not corrects):
        warn(source, f"It states the {key} {own}, but `{key}` is {given}. It is read as {taken}.")
    return taken


def _fields(source: Source, role: Role, said: Said, stokes: str, name: str) -> dict[str, Field]:
    if role == "noise":
        return columns.noise_fields(source, stokes, said.column)
    if role in ("channel", "map", "parameter"):
        return columns.sky_fields(
            source, stokes, said.column, name=name, is_channel=role == "channel"
        )
    if (
        role == "hits"
        and stokes == "QU"
        and (weights := columns.named_noise(source, stokes, ["matrix"]))
    ):
        return weights
    key = "noise_column" if role == "hits" else "column"
    return {"I": columns.plain_field(source, role, said.column, key)}


def _layers(entry: Entry, role: Role) -> dict[str, Layer]:
    fields = list(entry.fields.values())
    opened = entry.source.pixels(fields, entry.settled["ordering"] == "ring")
    is_sky = role == "channel" or (
        role == "map" and entry.source.attrs.get("role", "value") == "value"
    )
    layers = {}
    for (key, own), pixels in zip(entry.fields.items(), opened, strict=True):
        unit = entry.units.get(key)
        scale = unit.scale**entry.power if isinstance(unit, Unit) else 1.0
        if entry.settled.get("polcconv") == "IAU" and key.count("U") == 1:
            scale = -scale
        convert = Conversion(scale, missing=entry.said.missing)
        if not is_sky and role in ("noise", "map"):  # an inverse variance may be that large
            convert = replace(convert, limit=ABSURD)
        if role == "labels" and isinstance(pixels, FilePixels) and "i" in pixels.column.dtype:
            convert = replace(convert, limit=ABSURD)  # no integer is UNSEEN
        layers[key] = Layer(pixels, own.name or "", convert)
    return layers


def _look_at_values(entry: Entry, role: Role) -> None:
    source, layer = entry.source, entry.first
    if layer.pixels.is_lazy:
        return
    # An array of labels is checked whole, and as the integers that it holds.
    has_rule = role in plausibility.RULES and bool(source.table or role != "labels")
    for key, each in entry.layers.items():
        if len(set(key)) == 1 and has_rule:
            what = f"Its column {each.name}" if source.table else "It"
            plausibility.RULES[role](each.sample()[1], what)
            field = entry.fields[key]
            if role == "mask" and source.table and parsed(parse_unit, field.unit):
                in_unit = f"{what}, in {field.unit},"
                plausibility.refuse_as_mask(each.sample()[1], in_unit, is_brightness=True)
    is_ring = entry.settled["ordering"] == "ring"
    # lildask's own arrays and a header's word are beyond doubt. Noise follows its channel.
    is_known = source.stated.get("ordering") or "role" in source.attrs or role in ("noise", "hits")
    if not is_known and looks_reordered(
        lambda positions: layer.convert(layer.pixels.stored(positions)), source.nside, is_ring
    ):
        taken, other = ("RING", "nested") if is_ring else ("NESTED", "ring")
        remedy = f'set `ordering` to "{other}"'
        if role != "channel" and source.table is None:
            opener = "open_mask" if role == "mask" else "open_map"
            remedy = f'pass lildask.{opener}(it, ordering="{other}")'
            remedy += f" or --ordering {other}" * source.label.lower().endswith(".npy")
        warn(source, f"It is read as {taken}, but looks {other.upper()}. If it is, {remedy}.")
