"""The [lenses] and [survey] sections that some files suggest."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.draft import Draft
from catweights.config.samples import MaskSettings, SampleSettings
from catweights.survey.columns import (
    as_formula,
    correction_columns,
    is_photometric,
    named_column,
    quality_selection,
    redshift_column,
)
from catweights.survey.footprint import Clumped, Footprint
from catweights.survey.guessing.desi import is_desi, set_desi
from catweights.survey.mask import Mask, Pixelisation
from catweights.survey.regions import Fields
from catweights.survey.samples import Rows, Sample
from catweights.tables.catalog import Catalog, matching
from catweights.tables.expressions import has_columns
from catweights.tables.formats import open_catalog
from catweights.tables.redshift_names import named_as_redshifts

_SAMPLE_ROWS = 2_000_000
_FEWEST_FOR_AREA = 200
_SAME_FOOTPRINT = "the cut on the lenses leaves the footprint"


@dataclass(frozen=True)
class Lenses:
    """What the other sections need to know. The area is in steradians."""

    z_edges: list[float]
    area: float | None
    is_spectroscopic: bool
    of_desi: bool


def guess_lenses(
    draft: Draft, lenses: Sequence[Path], randoms: Sequence[Path], masks: Sequence[Path]
) -> Lenses:
    """Add both sections. A mask is used only if there are no randoms."""
    draft.start("lenses")
    draft.set_files("catalog", lenses, "has positions and redshifts")
    with open_catalog(lenses[0]) as catalog:
        names = set_columns(draft, catalog, ("ra", "dec", "z"))
        units = set_units(draft, catalog, names["ra"])
        if not (of_desi := is_desi(catalog, lenses[0])):
            _set_weight(draft, catalog, "weight")
        select = _set_selection(draft, catalog)
        region = next((name for name in ("PHOTSYS", "REGION") if catalog.has(name)), None)
    if is_photometric(names["z"]):
        draft.offer("z_error", 0.03, "REQUIRED for photometric redshifts; or true_nz = FILE")
        draft.mark("z", names["z"])
        log.warning(
            "%s looks like a photometric redshift. Set [lenses] z_error or true_nz.", names["z"]
        )
    z, footprint = _read(lenses, names, units, select)
    edges = _slice_edges(z, lenses[0])
    if randoms:
        draft.set_files("randoms", randoms, "from the name, or from having no redshifts")
        with open_catalog(randoms[0]) as catalog:
            # A usual name is found file by file, since only some may have redshifts.
            is_usual = redshift_column(catalog) in (names["z"], "Z") and len(randoms) > 1
            roles = ("ra", "dec") if is_usual else ("ra", "dec", "z")
            set_columns(draft, catalog, roles, "random_")
            if not of_desi:
                _set_weight(draft, catalog, "random_weight")
            if select and not has_columns(catalog, select):
                draft.set("random_select", "1", note=_SAME_FOOTPRINT)
        for mask in masks:
            log.info("%s is left out, since there are randoms.", mask)
    elif masks:
        _set_mask(draft, masks, footprint)
        if select:
            draft.set("random_select", "1", note=_SAME_FOOTPRINT)
    else:
        draft.offer("randoms", "randoms.fits", "or a mask, for `run` and `measure`")
    # A mask's randoms were matched to the lenses in no region.
    if not (of_desi and set_desi(draft, lenses, randoms)) and "mask" not in draft.values:
        _set_regions(draft, footprint, None if of_desi else region)
    draft.set("z_edges", edges, "equal slices over the central 98% of the redshifts")
    if randoms or masks:
        draft.set("bias", "measure", note="from the slices' own clustering; or give a number")
    else:
        draft.invent("bias", 2.0, "A fit to both probes frees it")
    draft.set("bias_z_pivot", round((edges[0] + edges[-1]) / 2, 3), "the middle of the range")
    draft.start("survey")
    area = None
    with suppress(Clumped):
        area = footprint.area() if footprint.rows >= _FEWEST_FOR_AREA else None
    if randoms or masks:
        draft.offer("area_deg2", 1000, "estimated from the randoms unless given")
    elif area:
        rounded = float(f"{area / SQUARE_DEGREE:.3g}")
        draft.set("area_deg2", rounded, "estimated from the lenses, since there are no randoms")
    else:
        draft.offer("area_deg2", 1000, "REQUIRED: the lenses are too few or clumped to give it")
        log.warning("The lenses are too few or clumped to give the area. Give [survey] area_deg2.")
    return Lenses(edges, area, not is_photometric(names["z"]), of_desi)


def _set_mask(draft: Draft, masks: Sequence[Path], lenses: Footprint) -> None:
    """Add the mask, with what its header leaves unsaid or has wrong, if the lenses tell."""
    if len(masks) > 1:
        raise InputError(f"{masks[0]} and {masks[1]} could both be the mask. Leave one out.")
    draft.set_files("mask", masks, "a HEALPix map. It must hold the covered share of each pixel")
    try:
        mask = Mask(MaskSettings(mask=masks[0]))
        best = mask.best_fit(lenses.positions[:20_000])
    except InputError as error:
        log.warning("%s", error)
        draft.comment("REQUIRED: the mask cannot be read as it is. `catweights weights` says why.")
        return
    for key, example in vars(best or Pixelisation(4096, "ring", "equatorial")).items():
        if best and mask.stated.get(key) != example:
            draft.set(f"mask_{key}", example, "not from the header, but from where the lenses lie")
        elif key not in mask.stated:
            draft.offer(f"mask_{key}", example, "REQUIRED: neither the header nor the lenses tell")
            log.warning("%s does not give its %s. Set [lenses] mask_%s.", masks[0], key, key)


def _set_regions(draft: Draft, footprint: Footprint, column: str | None) -> None:
    if column:
        draft.offer("region", column, "if the randoms were matched to the lenses in each of these")
    elif footprint.rows >= _FEWEST_FOR_AREA and (fields := Fields(footprint).count) > 1:
        draft.set("region_by_field", True, f"{fields} separate fields, each with its own randoms")


def set_columns(
    draft: Draft, catalog: Catalog, roles: Sequence[str], prefix: str = ""
) -> dict[str, str]:
    """Add the key of each role that a column seems to have, and return those columns."""
    found = {
        role: redshift_column(catalog) if role == "z" else named_column(catalog, role)
        for role in roles
    }
    names = {role: name for role, name in found.items() if name}
    for role, name in names.items():
        is_unique = len(matching(name.swapcase(), catalog.names)) == 1
        is_plain = name.upper() == role.upper() and is_unique
        guess = "" if is_plain else "from its name"
        if role == "z" and (others := {*named_as_redshifts(catalog.names)} - {name}):
            guess = f"the file also has {', '.join(sorted(others))}"
        draft.set(prefix + role, name, guess)
    return names


def set_units(draft: Draft, catalog: Catalog, ra: str) -> Literal["degrees", "radians"]:
    """Add the positions' unit if the file says that it is radians, and return the unit."""
    if not catalog.unit(ra).lower().startswith("rad"):
        return "degrees"
    draft.set("units", "radians", note="from the file's header")
    return "radians"


def _set_weight(draft: Draft, catalog: Catalog, key: str) -> None:
    """Leave the key unset where a preset is needed, since a key would override the preset."""
    if catalog.has("WEIGHT_SYSTOT") and not catalog.has("WEIGHT_ZFAIL"):
        if key == "weight":
            draft.offer(
                "preset", "boss", 'REQUIRED: or "eboss". They share names but not the formula'
            )
            draft.mark("weight", "1")
    elif name := named_column(catalog, "weight"):
        draft.set(key, name, "must hold no FKP weight")
    elif len(names := correction_columns(catalog, "weight")) == 1:
        draft.set(key, names[0], "from its name. It must hold no FKP weight")
    elif names:
        product = " * ".join(map(as_formula, names))
        draft.invent(key, product, "Only the survey can say how its weights combine")


def _set_selection(draft: Draft, catalog: Catalog) -> str | None:
    """Suggest leaving out failed redshifts, and return the selection if it is set."""
    select, is_settled = quality_selection(catalog) or (None, False)
    if select and is_settled:
        draft.set("select", select, "leaves out the failed redshifts")
        return select
    if select:
        draft.offer("select", select, "if that is how this survey marks a good redshift")
    return None


def _read(
    paths: Sequence[Path],
    names: dict[str, str],
    units: Literal["degrees", "radians"],
    select: str | None,
) -> tuple[Array, Footprint]:
    """Return the redshifts, thinned to a size that fits in memory, and the footprint."""
    settings = SampleSettings(
        ra=names["ra"], dec=names["dec"], units=units, select=select, weight="1"
    )

    def is_placed(rows: Rows) -> Array:
        return np.asarray(np.isfinite(rows["ra"]) & (abs(rows["dec"]) <= 90))

    values = {"z": names["z"]}
    sample = Sample("[lenses]", "", list(paths), settings, names["ra"], values, is_placed)
    footprint, z, stride = Footprint(), np.zeros(0), 1
    for rows in sample.blocks():
        footprint.add(rows)
        z = np.append(z, rows["z"][::stride])
        if len(z) > _SAMPLE_ROWS:
            z, stride = z[::2], 2 * stride
    return z, footprint


def _slice_edges(z: Array, label: object) -> list[float]:
    z = z[(z > 0) & (z < 6)]
    if len(z) < 20:
        raise InputError(f"{label} has fewer than 20 usable redshifts. Give the lens catalogue.")
    low, high = np.quantile(z, [0.01, 0.99])
    for count in range(int(np.clip((high - low) / 0.09, 1, 5)), 1, -1):
        edges = np.round(np.linspace(low, high, count + 1), 2)
        if np.histogram(z, edges)[0].min() >= max(10, len(z) // 100):
            return list(map(float, edges))
    return [float(np.floor(low * 100) / 100), float(np.floor(high * 100 + 1) / 100)]
