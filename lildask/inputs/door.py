"""The one door: what a source states is joined with what the user said, by one set of rules.

1. What only one of them says is taken. What neither says is refused, or has a stated default.
2. Where they differ the source counts, unless the user's word is one that corrects sources.
3. A column is not taken for what its name or its values say that it is not.
4. NaN, infinity, masked values and UNSEEN in any unit are missing.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.formats.fits import bare
from lildask.inputs import metadata, plausibility
from lildask.inputs.metadata import (
    Entry,
    Problems,
    Role,
    Said,
    collecting,
    parse_frame,
    parse_ordering,
    parse_polcconv,
    parsed,
    warn,
)
from lildask.inputs.readers import Conversion, Field, FilePixels, Layer, Source
from lildask.physics.units import Unit, parse_map_unit, parse_noise_unit, parse_unit
from lildask.solver.observations import ABSURD
from lildask.sphere.pixels import looks_reordered

_PARSERS = {"ordering": parse_ordering, "frame": parse_frame, "polcconv": parse_polcconv}
_KINDS = {2: "variance", 1: "sigma", -2: "inverse variance"}


def admit(source: Source, role: Role, said: Said, *, stokes: str = "I", name: str = "") -> Entry:
    """Let `source` in as `role`, or say all that is wrong with it. Nothing lazy is computed.

    `stokes` is "I", "QU", or one of Q and U. `name` is the variable that a plain map stands for.
    """
    problems: list[str] = []
    settled, fields = {}, {}
    for key in ("ordering", "frame"):
        with collecting(problems, source.label):
            settled[key] = _settle(source, said, key)
    if said.beside and len({settled.get("frame"), said.beside.frame} - {"unknown", None}) > 1:
        problems.append(
            f"{source.label}: It is {settled['frame']}, and its channel is {said.beside.frame}. "
            "Rotate them to one frame."
        )
    with collecting(problems, source.label):
        fields = _fields(source, role, said, stokes, name)
    with collecting(problems, source.label):
        if stokes != "I" or any(_follows_u(*item) for item in fields.items()):
            settled["polcconv"] = _settle(source, said, "polcconv")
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


def paired(q: Entry, u: Entry) -> Entry:
    """Q and U that were let in from a source each, as one."""
    names = f"{q.source.label} and {u.source.label}"
    if q.source.nside != u.source.nside or len({q.frame, u.frame} - {"unknown"}) > 1:
        raise LildaskError(f"{names}: Q and U must have the same nside and frame.")
    if _names_stokes(q.source.label) == {"u"} and _names_stokes(u.source.label) == {"q"}:
        warn(q.source, f"It is taken as Q, and {u.source.label} as U. Give Q's file first.")
    conventions = q.settled["polcconv"], u.settled["polcconv"]
    if conventions == ("IAU", "COSMO") and not (u.source.stated.get("polcconv") or u.said.polcconv):
        raise LildaskError(f"{names}: Only Q's states the IAU convention. Set `polcconv`.")
    frame = u.frame if q.frame == "unknown" else q.frame
    return replace(
        q,
        settled={**q.settled, "polcconv": conventions[1], "frame": frame},
        fields={**q.fields, **u.fields},
        layers={**q.layers, **u.layers},
        units={**q.units, **u.units},
    )


def _names_stokes(label: str) -> set[str]:
    return set(re.findall(r"(?<![a-z])[qu](?![a-z])", label.lower()))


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
        if key == "polcconv" and source.table and not said.beside:
            remarks = f"{source.table.text('COMMENT')} {source.table.text('HISTORY')}"
            if re.search(r"\bIAU\b", remarks) and re.search("convention|polari", remarks, re.I):
                warn(source, "Its comments speak of IAU, but U is read as COSMO. Set `polcconv`.")
        return {"ordering": "nested", "frame": "unknown", "polcconv": "COSMO"}[key]
    if not given or not stated or parse(given) == stated:
        return stated or parse(given)
    taken = parse(given) if corrects else stated
    if not (said.is_shared or said.beside) and (key == "ordering" or not corrects):
        warn(source, f"It states the {key} {own}, but `{key}` is {given}. It is read as {taken}.")
    return taken


def _fields(source: Source, role: Role, said: Said, stokes: str, name: str) -> dict[str, Field]:
    if role == "noise":
        return metadata.noise_fields(source, stokes, said.column)
    if role in ("channel", "map", "parameter"):
        return metadata.sky_fields(
            source, stokes, said.column, name=name, is_channel=role == "channel"
        )
    if (
        role == "hits"
        and stokes == "QU"
        and (weights := metadata.named_noise(source, stokes, ["matrix"]))
    ):
        return weights
    key = "noise_column" if role == "hits" else "column"
    return {"I": metadata.plain_field(source, role, said.column, key)}


def _follows_u(key: str, field: Field) -> bool:
    """Whether a map changes its sign with U: U itself, or its covariance with I or Q."""
    stokes = metadata.meaning_of(field).stokes or "" if key == "I" else key
    return stokes.count("U") == 1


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
        if entry.settled.get("polcconv") == "IAU" and _follows_u(key, own):
            scale = -scale
        convert = Conversion(scale, missing=entry.said.missing)
        if (is_sky or role == "parameter") and "role" not in entry.source.attrs:
            convert = replace(convert, sentinels=plausibility.sentinels_of(pixels))
        if role == "mask":
            convert = replace(convert, floor=plausibility.round_off_of(pixels))
        if not is_sky and role in ("noise", "map"):  # an inverse variance may be that large
            convert = replace(convert, limit=ABSURD)
        if role == "labels" and isinstance(pixels, FilePixels) and "i" in pixels.column.dtype:
            convert = replace(convert, limit=ABSURD)  # no integer is UNSEEN
        layers[key] = Layer(pixels, own.name or "", convert)
    return layers


def _apply_rule(entry: Entry, key: str, values: Array) -> None:
    field, is_file = entry.fields[key], entry.source.table is not None
    what = f"Its column {field.name}" if is_file else "It"
    plausibility.RULES[entry.role](values, what)
    if entry.role == "mask" and is_file and parsed(parse_unit, field.unit):
        plausibility.refuse_as_mask(values, f"{what}, in {field.unit},", is_brightness=True)


def _look_at_values(entry: Entry, role: Role) -> None:
    source, layer = entry.source, entry.first
    if layer.pixels.is_lazy:
        return
    # An array of labels is checked whole, and as the integers that it holds.
    has_rule = role in plausibility.RULES and bool(source.table or role != "labels")
    for key, each in entry.layers.items():
        if len(set(key)) == 1 and has_rule:
            try:
                _apply_rule(entry, key, each.sample()[1])
            except LildaskError:
                if not (isinstance(each.pixels, FilePixels) and each.pixels.file.is_remote):
                    raise
                # A few runs of pixels may all lie on the edge of a small mask.
                _apply_rule(entry, key, each.convert(each.pixels.even_sample()))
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
            if source.label.lower().endswith(".npy"):
                remedy += f" or --ordering {other}"
        warn(source, f"It is read as {taken}, but looks {other.upper()}. If it is, {remedy}.")


def map_unit(source: Source, field: Field, role: Role, said: Said, name: str) -> Unit | str | None:
    if role == "parameter":
        return field.unit
    parse = parse_map_unit if role == "map" else parse_unit
    stated, given = parsed(parse, field.unit), parsed(parse, said.unit)
    if role == "map" and (plain := _plain_unit(field.unit or said.unit, field, name)):
        return plain
    if said.unit and not given and not _plain_unit(said.unit, field, name):
        parse_unit(said.unit)
    if role == "map" and field.unit and not stated:
        # Not a brightness, unless it is a spelling that only the user can read.
        return field.unit if said.is_shared or not given else given
    if given and (not stated or "unit" in said.corrects):
        return given
    if stated and given and not said.is_shared:
        stated = _of_same_kelvin(stated, given)
        if stated != given:
            warn(
                source, f"It states the unit {field.unit}, which counts before `unit`, {said.unit}."
            )
    if stated:
        return stated
    if role == "map" and (said.unit or source.table is None):
        return said.unit
    what = f"Its column {field.name}" if source.table else "It"
    if metadata.is_squared(field):
        raise LildaskError(
            f"{what} is in {field.unit}, so it is noise and no sky. Check the file and its "
            "`column` or, if the header is wrong, set `unit`."
        )
    if field.unit:
        raise LildaskError(
            f"Unknown unit {field.unit!r}. Set `unit` to what it stands for, if that is K_CMB, "
            'K_RJ or MJy/sr with any prefix, such as "uK_CMB". Else convert the map to one of them.'
        )
    option = ' (--unit), such as "K_CMB", or "1" for none' if role == "map" else ', such as "K_CMB"'
    raise LildaskError(f"{what} has no unit. Set `unit`{option}.")


def _plain_unit(text: str | None, field: Field, name: str) -> str | None:
    """lildask's own spelling of a unit that is no brightness, if `text` is one."""
    if not text:
        return None
    if bare(text) in ("1", "y", "comptony", "ycompton", "ysz", "dimensionless", "unitless"):
        return "1"
    is_temperature = text == "K" and "_temperature" in f"{name} {field.name}".lower()
    is_squared = metadata.is_squared(replace(field, unit=text))
    return text if is_temperature or is_squared or text == "GHz" else None


def _of_same_kelvin(stated: Unit, other: Unit) -> Unit:
    """A bare kelvin states its prefix, and leaves open which kelvin it is."""
    return replace(stated, kind=other.kind) if stated.is_bare and other.kind == "K_RJ" else stated


def with_noise_units(entry: Entry, stokes: str) -> Entry:
    needed = [s * 2 for s in stokes]
    found = {pair: _noise_unit(entry, entry.fields[pair]) for pair in needed}
    power = found[needed[0]][1]
    if any(own != power for _, own in found.values()):
        raise LildaskError("Its noise of Q and of U are of different kinds. Set `noise_unit`.")
    # An inverse needs the whole matrix, and a covariance only its own part.
    wanted = (
        entry.fields
        if power == -2
        else {*needed, *(["QU"] if (stokes, power) == ("QU", 2) else [])}
    )
    fields = {
        pair: entry.fields[pair] for pair in (*needed, *sorted(wanted)) if pair in entry.fields
    }
    units = {
        pair: _noise_unit(entry, field)[0] if field.unit else found.get(pair, found[needed[0]])[0]
        for pair, field in fields.items()
    }
    return replace(entry, fields=fields, units=units, power=power)


def _noise_unit(entry: Entry, field: Field) -> tuple[Unit, int]:
    """The brightness unit of a column of noise, and the power of it that the column holds."""
    said, what = entry.said, f"Its column {field.name}" if entry.source.table else "It"
    remedy = (
        'Set `noise_unit` to its true unit, such as "uK_CMB^2" for a variance, or give σ as '
        "`sigma_file`."
        if entry.source.table
        else "Give a standard deviation as `sigma`, or drop a unit that is wrong with `.values`."
    )
    kind = metadata.meaning_of(field).kind
    by_name = metadata.POWERS.get(kind or "")
    by_unit: int | None
    if said.unit:
        unit, by_unit = parse_noise_unit(said.unit)
        # The remedy for a misleading name must work.
        by_name = None
    else:
        unit, by_unit = _unit_beside(entry, field, what)
    # `variance_file` is also the general key: the file may say that it holds another kind.
    claims = {by_unit, by_name, None if said.power == 2 else said.power} - {None}
    if (
        claims == {1}
        and by_name is None
        and not said.unit
        and (said.power == 2 or kind == "matrix")
    ):
        claims.add(2)  # a variance is often labelled with its map's unit
    if said.unit and claims == {1} and said.power == 2 and kind != "sigma":
        claims.add(2)
    if len(claims) > 1:
        kinds = " or ".join(_KINDS[claim] for claim in sorted(c for c in claims if c))
        raise LildaskError(
            f"{what}, in {said.unit or field.unit or 'no unit'}, could be {kinds}. {remedy}"
        )
    power = (claims.pop() if claims else said.power) or (2 if kind == "matrix" else 0)
    if not power:
        raise LildaskError(f"{what} has no unit. {remedy}")
    return unit, power


def _unit_beside(entry: Entry, field: Field, what: str) -> tuple[Unit, int | None]:
    """A noise column's unit, in the light of its channel's."""
    channel = entry.said.beside
    assert channel is not None
    key = next(iter(channel.fields))
    usual, given = channel.units[key], parsed(parse_unit, channel.said.unit)
    assert isinstance(usual, Unit)
    if field.unit is None or (field.is_files_unit and not parsed(parse_noise_unit, field.unit)):
        if not (given or entry.said.has_its_unit):
            raise LildaskError(f'{what} has no unit. Set `noise_unit`, such as "uK_CMB^2".')
        return given or usual, None
    power: int | None
    try:
        stated, power = parse_noise_unit(field.unit)
    except LildaskError as error:
        raise LildaskError(
            f"{error} Set `noise_unit` or, for hits, `hits_file` and `sigma0`."
        ) from None
    if field.is_files_unit and power == 1:
        power = None
    header = parsed(parse_unit, channel.fields[key].unit)
    if stated == header:
        return usual, power
    stated = _of_same_kelvin(stated, usual)
    if header and header.kind == stated.kind != usual.kind:
        warn(
            entry.source,
            f"{what} is read in {field.unit}, as it states, though its map's header was corrected "
            f"to {channel.said.unit}. If both are wrong, set `noise_unit`.",
        )
    return stated, power
