"""The role of each file that `init` is given, and the lenses and bins that they suggest."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from catweights.base import limits
from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array, midpoints
from catweights.base.messages import InputError, log
from catweights.config.model import CosmologySettings, ScaleSettings
from catweights.config.samples import MaskSettings, SampleSettings
from catweights.survey.columns import (
    as_formula,
    correction_columns,
    ellipticity_columns,
    first_values,
    is_photometric,
    named_column,
    quality_selection,
    redshift_column,
)
from catweights.survey.footprint import Clumped, Footprint
from catweights.survey.lenses import Fields
from catweights.survey.mask import Mask, Pixelisation, is_mask
from catweights.survey.nz import (
    assign_roles,
    count_nz,
    ensembles_in,
    names_its_sources,
    sacc_tracers_in_hdf5,
)
from catweights.survey.samples import Rows, Sample
from catweights.survey.shapes import roles_of
from catweights.tables.catalog import Catalog, matching, named_as_redshifts
from catweights.tables.expressions import has_columns
from catweights.tables.formats import file_format, open_catalog
from catweights.theory.bins import NARROWEST_PATCH
from catweights.theory.cosmology import universe


class Draft:
    """Lines of TOML, with the values that have been set in the current section."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._invented: list[str] = []
        self.values: dict[str, object] = {}
        self._lines = [
            "# Written by `catweights init`. Check every line marked GUESS.",
            "# Paths start from this file's folder.",
        ]

    def start(self, section: str) -> None:
        """Begin a section."""
        self._list_placeholders()
        self._lines += ["", f"[{section}]"]
        self.values = {}

    def set(self, key: str, value: object, guess: str = "", note: str = "") -> None:
        """Add a key, with the grounds for a guess or any other note."""
        self.values[key] = value
        remark = f"GUESS: {guess}" if guess else note
        self._lines.append(_line(key, value) + (f"  # {_one_line(remark)}" if remark else ""))

    def invent(self, key: str, value: object, reason: str) -> None:
        """Add a value that no file supports, so that results report it until it is changed."""
        self.set(key, value, f"a placeholder. {reason}")
        self.mark(key, value)

    def mark(self, key: str, value: object) -> None:
        """List a key as a placeholder for as long as it has this value."""
        self._invented.append(_line(key, value))

    def offer(self, key: str, value: object, note: str) -> None:
        """Add a key as a comment, for the user to decide on."""
        self._lines.append(f"# {_line(key, value)}  # {_one_line(note)}")

    def comment(self, text: str) -> None:
        """Add a line of advice."""
        self._lines.append(f"# {text}")

    def set_files(self, key: str, paths: Sequence[Path], guess: str) -> None:
        """Add one file or several, relative to the config where they lie below it."""
        names = [
            str(path.relative_to(self._folder) if path.is_relative_to(self._folder) else path)
            for path in (each.parent.resolve() / each.name for each in paths)
        ]
        self.set(key, names[0] if len(names) == 1 else names, guess)

    def text(self) -> str:
        """Return the whole config."""
        self._list_placeholders()
        return "\n".join([*self._lines, ""])

    def _list_placeholders(self) -> None:
        if self._invented:
            self._lines += [
                "# Results report each of these until its value is changed, or it is removed here.",
                _line("placeholders", self._invented),
            ]
        self._invented = []


def _line(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


_NAME = re.compile(
    r"(?P<tracer>.+?)(_(?P<cap>NGC|SGC|N|S))?(_\d+(?=_clustering\.ran))?"
    r"_(?P<kind>clustering\.dat|clustering\.ran|nz\.txt)(\..+)?"
)
_PARENT = re.compile(r"_full(_\w+)?\.(dat|ran)\.|_frac_tlobs\.")
# A release holds the same rows once for each of these ways to split the sky.
_SPLITS: tuple[set[str | None], ...] = ({"NGC", "SGC"}, {None}, {"N", "S"})
_IN_NGC = "85 < RA < 305"


def tracer_of(path: Path) -> str | None:
    """Return the tracer that a file is named for, such as LRG."""
    return match["tracer"] if (match := _NAME.fullmatch(path.name)) else None


def unneeded(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the files of a release's folder that an analysis leaves out, each with the reason."""
    caps: dict[tuple[str, str], dict[Path, str | None]] = {}
    for path in paths:
        if (match := _NAME.fullmatch(path.name)) and match["kind"] != "nz.txt":
            caps.setdefault((match["tracer"], match["kind"]), {})[path] = match["cap"]
    parents = [path for path in paths if caps and _PARENT.search(path.name)]
    reasons = dict.fromkeys(parents, "a file that the clustering catalogues were made from")
    for files in caps.values():
        if split := next((split for split in _SPLITS if split <= {*files.values()}), None):
            repeats = [path for path, cap in files.items() if cap not in split]
            reasons |= dict.fromkeys(repeats, "a repeat of other files' rows")
    return {path: f"{reason}, which is left out" for path, reason in reasons.items()}


def is_lens_table(path: Path, others: Sequence[Path]) -> bool:
    """Return whether a file is named as the n(z) of a tracer whose catalogues are given too."""
    tracers = {tracer_of(each) for each in others if not each.name.endswith("nz.txt")}
    return path.name.endswith("_nz.txt") and tracer_of(path) in tracers - {None}


def is_desi(catalog: Catalog, path: Path) -> bool:
    """Return whether a table has DESI's weights. One that is trimmed is known by its name."""
    is_marked = catalog.has("WEIGHT_ZFAIL") or (catalog.has("NX") and bool(tracer_of(path)))
    return is_marked and catalog.has("WEIGHT") and catalog.has("WEIGHT_FKP")


def set_desi(draft: Draft, lenses: Sequence[Path], randoms: Sequence[Path]) -> bool:
    """Add the weights and the local density. Return whether the regions are set too."""
    draft.set("preset", "desi", note="WEIGHT of the lenses and of the randoms, without FKP")
    if "mask" in draft.values:
        draft.set("random_weight", "1", note="the mask's randoms have no weights")
        return False
    has_density = has_imaging = caps_agree = True
    for path in (*lenses, *randoms):
        with open_catalog(path) as catalog:
            has_density &= catalog.has("NX") and catalog.has("Z")
            has_imaging &= catalog.has("PHOTSYS")
            if (match := _NAME.fullmatch(path.name)) and match["cap"] in ("NGC", "SGC"):
                caps_agree &= bool(
                    np.all(first_values(catalog, _IN_NGC) == (match["cap"] == "NGC"))
                )
    if has_density:
        draft.set(
            "local_nbar", "NX", note="the columns follow the completeness, as WEIGHT_FKP does"
        )
    if has_imaging and caps_agree:
        draft.set(
            "region",
            f"where({_IN_NGC}, PHOTSYS, 'SGC')",
            "each cap and imaging region has its own randoms. For QSO, add DES's area",
        )
    return has_imaging and caps_agree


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


_EITHER = "lenses or shapes"
_LENS_TABLE = "the lenses' n(z), which is not needed beside their catalogue"
_NAMED_AS_RANDOMS = re.compile(r"rand|(^|[\W_])ran([\W_\d]|$)", re.IGNORECASE)
_NAMED_AS_SHAPES = re.compile(r"shape|shear|source|src|metacal", re.IGNORECASE)
_NAMED_AS_SHEARS = re.compile(r"shape|shear|metacal|metadetect", re.IGNORECASE)
_NAMED_AS_LENSES = re.compile(
    r"(?<![a-z])(lens|lenses|bgs|lrg|elg|qso|cmass|lowz|maglim|redmagic)(nz)?(?![a-z])",
    re.IGNORECASE,
)
# Sources lie well behind their lenses, while the fields of one sample have much the same depth.
_DEEPER = 1.25


def sort_files(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Return the files of each kind."""
    known = unneeded(paths) | {path: _LENS_TABLE for path in paths if is_lens_table(path, paths)}
    kinds = {path: known.get(path) or _kind(path) for path in paths}
    either = [path for path in paths if kinds[path] == _EITHER]
    lenses = [] if "lenses" in kinds.values() else _nearest(either)
    kinds |= {path: "lenses" if path in lenses else "shapes" for path in either}
    groups: dict[str, list[Path]] = {
        "lenses": [],
        "randoms": [],
        "shapes": [],
        "n(z)": [],
        "mask": [],
    }
    for path, kind in kinds.items():
        log.info("%s: taken as %s.", path, kind)
        groups.setdefault(kind, []).append(path)
    return groups


def _kind(path: Path) -> str:
    if roles_of(path):
        return "shapes"
    if file_format(path) == "hdf5" and (sacc_tracers_in_hdf5(path) or ensembles_in(path)):
        return "n(z)"
    is_named_as_shapes = _NAMED_AS_SHAPES.search(path.name)
    is_named_as_lenses = _NAMED_AS_LENSES.search(path.name) and not is_named_as_shapes
    with open_catalog(path) as catalog:
        if not (named_column(catalog, "ra") and named_column(catalog, "dec")):
            if is_mask(catalog, has_positions=False):
                return "mask"
            is_nbar = assign_roles(catalog.names).meaning == "nbar"
            if is_nbar or (is_named_as_lenses and not names_its_sources(path)):
                return _LENS_TABLE
            count_nz(path)
            return "n(z)"
        z, has_shapes = redshift_column(catalog), ellipticity_columns(catalog)
        may_be_mask = is_mask(catalog, has_positions=True)
    if has_shapes and is_named_as_shapes:
        return "shapes"
    if _NAMED_AS_RANDOMS.search(path.name):
        return "randoms"
    if has_shapes:
        return _EITHER if z and (is_named_as_lenses or not is_photometric(z)) else "shapes"
    if _NAMED_AS_SHEARS.search(path.name):
        raise InputError(
            f"{path} is named as a shear catalogue, but no two columns are named as ellipticities. "
            "Leave it out here, and then give it as [sources] catalog, with e1 and e2."
        )
    return "lenses" if z else "mask" if may_be_mask else "randoms"


def _nearest(paths: Sequence[Path]) -> list[Path]:
    """Return those of some files with redshifts and ellipticities that can be the lenses."""
    depths = {}
    for path in paths:
        with open_catalog(path) as catalog:
            z = first_values(catalog, redshift_column(catalog) or "")
            depths[path] = np.median(z[(z > 0) & (z < 7)])
    return [path for path in paths if depths[path] < _DEEPER * min(depths.values())]


def by_tracer(groups: dict[str, list[Path]]) -> dict[str, tuple[list[Path], list[Path]]]:
    """Return the lenses and the randoms of each tracer that DESI's names tell apart."""
    tracers = dict.fromkeys(map(tracer_of, groups["lenses"]))
    if len(tracers) == 1 or None in tracers:
        return {"": (groups["lenses"], groups["randoms"])}

    def files(kind: str, tracer: str | None) -> list[Path]:
        return [path for path in groups[kind] if tracer_of(path) == tracer]

    return {str(each): (files("lenses", each), files("randoms", each)) for each in tracers}


_CUTS = ScaleSettings()
_FEWEST_BINS, _LARGEST_SEPARATION = 6, 40
# A wide bin starts at the cut of its nearest slice, and gains little beyond this many times that.
_WIDE_RANGE, _LARGEST_ARCMIN = 8, 300
# The largest angle over a cut. This leaves a slice more bins than its point mass takes.
_LEAST_RANGE = 2.5
# The cuts fall between the edges of bins, so wider ones lose more.
_BIN_FACTOR = 1.4
_FEWEST_PATCHES = 40


def guess_analysis(draft: Draft, lenses: Lenses, source_bins: int) -> None:
    """Add [measure]. DESI's pipelines measure w_p and ΔΣ, so its files get those.

    `source_bins` is how many have shapes.
    """
    draft.start("measure")
    bins, most = _FEWEST_BINS, limits.PATCHES
    if lenses.of_desi:
        draft.set("statistics", "projected", note="w_p and Delta Sigma")
        draft.set(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "the range that you will fit"
        )
        draft.set("pi_max", 100, "as in your own pipeline, in Mpc/h")
    else:
        angles = _angles(lenses.z_edges, lenses.area)
        bins = max(round(math.log(angles[1] / angles[0], _BIN_FACTOR)), bins)
        if lenses.area:
            most = int(lenses.area / (NARROWEST_PATCH * angles[1] * ARCMIN) ** 2)
        draft.set("theta_arcmin", angles, note="from the cuts to what one wide bin needs")
    if lenses.is_spectroscopic and not lenses.of_desi:
        draft.comment("With spectroscopic redshifts, one weighted wide bin of w_p and Delta Sigma")
        draft.comment("keeps all the information. To measure those, and not w(theta) and gamma_t:")
        draft.offer("statistics", "projected", "w_p and Delta Sigma")
        draft.offer(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "theta_arcmin is then unused"
        )
        draft.offer("pi_max", 100, "in Mpc/h along the line of sight")
    draft.set("bins", bins)
    patches = max(min(4 + 3 * bins * (1 + source_bins), most), _FEWEST_PATCHES)
    draft.set("patches", patches, note="for the jackknife of one wide bin")


def _angles(z_edges: Sequence[float], area: float | None) -> list[int]:
    """Return the range in arcminutes, from the farthest slice's cut to beyond the nearest's."""
    per_mpc = 1 / universe(CosmologySettings()).distance(midpoints(np.array(z_edges))) / ARCMIN
    low = math.ceil(_CUTS.lensing * per_mpc[-1])
    cut, side = _CUTS.clustering * per_mpc[0], math.sqrt(area) / ARCMIN if area else math.inf
    # For the wide bin it goes as far as a jackknife can follow.
    wide = min(_WIDE_RANGE * cut, side / math.sqrt(_FEWEST_PATCHES) / NARROWEST_PATCH)
    high = max(_LARGEST_SEPARATION * np.median(per_mpc), _LEAST_RANGE * cut, wide)
    # Beyond a third of the field's width, few pairs are left and the integral constraint rules.
    high = min(high, _LARGEST_ARCMIN, side / 3)
    return [low, max(math.floor(high), round(_LEAST_RANGE * low))]
