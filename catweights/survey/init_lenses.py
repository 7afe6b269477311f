"""`init`'s guesses: the role of each file, and the [lenses], [survey] and [measure] they suggest.

Each guess is written into a `Draft` with its grounds. `init_sources` adds [sources].
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from catweights.base import limits
from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array, midpoints
from catweights.base.messages import InputError, log
from catweights.config.model import CosmologySettings, ScaleSettings
from catweights.config.samples import MaskSettings, SampleSettings
from catweights.survey import columns, nz
from catweights.survey.footprint import Clumped, Footprint
from catweights.survey.lenses import Fields
from catweights.survey.mask import Mask, Pixelisation, is_mask
from catweights.survey.samples import Rows, Sample
from catweights.survey.shapes import des_roles
from catweights.tables.catalog import Catalog, matching, named_as_redshifts
from catweights.tables.expressions import has_columns
from catweights.tables.formats import file_format, open_catalog
from catweights.theory.bins import NARROWEST_PATCH
from catweights.theory.cosmology import universe

Setting = str | float | Path | Sequence[str | float]
"""The value of a config key."""
FEWEST_FOR_AREA = 200
"""With fewer galaxies, `init` does not estimate their area."""


class Draft:
    """The lines of a config as it is written, section by section.

    Attributes:
        values: the keys that have been set in the current section.
    """

    def __init__(self, folder: Path) -> None:
        self.values: dict[str, Setting] = {}
        self._folder = folder
        self._placeholders: list[str] = []
        self._lines = [
            "# Written by `catweights init`. Check every line marked GUESS.",
            "# Paths start from this file's folder.",
        ]

    def start(self, section: str) -> None:
        """Begin a section."""
        self._end_section()
        self._lines += ["", f"[{section}]"]

    def set(self, key: str, value: Setting, guess: str = "", note: str = "") -> None:
        """Add a key, with the grounds for a guess or any other note."""
        self.values[key] = value
        self._lines.append(_toml_line(key, value, f"GUESS: {guess}" if guess else note))

    def invent(self, key: str, value: Setting, reason: str) -> None:
        """Add a value that no file supports, so that results report it until it is changed."""
        self.set(key, value, f"a placeholder. {reason}")
        self.mark(key, value)

    def mark(self, key: str, value: Setting) -> None:
        """List a key as a placeholder for as long as it has this value."""
        self._placeholders.append(_toml_line(key, value))

    def offer(self, key: str, value: Setting, note: str) -> None:
        """Add a key as a comment, for the user to decide on."""
        self.comment(_toml_line(key, value, note))

    def comment(self, *lines: str) -> None:
        """Add some lines of advice."""
        self._lines += [f"# {line}" for line in lines]

    def set_files(self, key: str, paths: Sequence[Path], guess: str) -> None:
        """Add one file or several, relative to the config where they lie below it."""
        names = [
            str(path.relative_to(self._folder) if path.is_relative_to(self._folder) else path)
            for path in (given.parent.resolve() / given.name for given in paths)
        ]
        self.set(key, names[0] if len(names) == 1 else names, guess)

    def set_columns(self, catalog: Catalog, roles: Sequence[str], prefix: str = "") -> None:
        """Add the key of each of some roles, such as "ra", that a column seems to have."""
        for role in roles:
            is_z = role == "z"
            name = columns.redshift_column(catalog) if is_z else columns.named_column(catalog, role)
            if not name:
                continue
            is_unique = len(matching(name.swapcase(), catalog.names)) == 1
            guess = "" if name.upper() == role.upper() and is_unique else "from its name"
            if is_z and (others := {*named_as_redshifts(catalog.names)} - {name}):
                guess = f"the file also has {', '.join(sorted(others))}"
            self.set(prefix + role, name, guess)

    def set_units(self, catalog: Catalog) -> None:
        """Add the unit of the positions that were just set, if the file says it is radians."""
        if catalog.unit(str(self.values["ra"])).lower().startswith("rad"):
            self.set("units", "radians", note="from the file's header")

    def text(self) -> str:
        """Return the whole config."""
        self._end_section()
        return "\n".join([*self._lines, ""])

    def _end_section(self) -> None:
        if self._placeholders:
            self.comment(
                "Results report each of these until its value is changed, or it is removed here."
            )
            self.set("placeholders", self._placeholders)
        self.values, self._placeholders = {}, []


def _toml_line(key: str, value: Setting, note: str = "") -> str:
    # JSON spells these values as TOML does. A note may quote a column's name, with any character.
    line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    note = "".join(letter if letter.isprintable() else " " for letter in note)
    return f"{line}  # {note}" if note else line


# The role of each file

_LENSES_OR_SHAPES = "lenses or shapes"
_LENS_NZ = "the lenses' n(z), which is not needed beside their catalogue"
_NAMED_AS_RANDOMS = re.compile(r"rand|(^|[\W_])ran([\W_\d]|$)", re.IGNORECASE)
_NAMED_AS_SHAPES = re.compile(r"shape|shear|source|src|metacal", re.IGNORECASE)
_NAMED_AS_SHEARS = re.compile(r"shape|shear|metacal|metadetect", re.IGNORECASE)
_NAMED_AS_LENSES = re.compile(
    r"(?<![a-z])(lens|lenses|bgs|lrg|elg|qso|cmass|lowz|maglim|redmagic)(nz)?(?![a-z])",
    re.IGNORECASE,
)
# Sources lie well behind their lenses, while the fields of one sample have much the same depth.
_DEEPER = 1.25
# As in LRG_NGC_clustering.dat.fits, LRG_NGC_0_clustering.ran.fits and LRG_NGC_nz.txt.
_DESI_NAME = re.compile(
    r"(?P<tracer>.+?)(_(?P<cap>NGC|SGC|N|S))?(_\d+(?=_clustering\.ran))?"
    r"_(?P<kind>clustering\.dat|clustering\.ran|nz\.txt)(\..+)?"
)
_DESI_PARENT = re.compile(r"_full(_\w+)?\.(dat|ran)\.|_frac_tlobs\.")
# A release holds the same rows once for each of these ways to split the sky.
_DESI_SPLITS: tuple[set[str | None], ...] = ({"NGC", "SGC"}, {None}, {"N", "S"})
_IN_NGC = "85 < RA < 305"


def sort_files(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Return the files under "lenses", "randoms", "shapes", "n(z)" and "mask".

    Any other file is under the reason why it is left out.
    """
    left_out = _unneeded_desi_files(paths)
    kinds = {path: left_out.get(path) or _kind_of(path) for path in paths}
    either = [path for path in paths if kinds[path] == _LENSES_OR_SHAPES]
    lenses = [] if "lenses" in kinds.values() else _shallowest(either)
    kinds |= {path: "lenses" if path in lenses else "shapes" for path in either}
    groups: dict[str, list[Path]] = defaultdict(list)
    for path, kind in kinds.items():
        log.info("%s: taken as %s.", path, kind)
        groups[kind].append(path)
    return groups


def by_tracer(groups: dict[str, list[Path]]) -> dict[str, tuple[list[Path], list[Path]]]:
    """Return the lenses and the randoms of each tracer that DESI's names tell apart."""
    tracers = dict.fromkeys(map(_desi_tracer, groups["lenses"]))
    if len(tracers) == 1 or "" in tracers:
        return {"": (groups["lenses"], groups["randoms"])}

    def files(kind: str, tracer: str) -> list[Path]:
        return [path for path in groups[kind] if _desi_tracer(path) == tracer]

    return {tracer: (files("lenses", tracer), files("randoms", tracer)) for tracer in tracers}


def _desi_tracer(path: Path) -> str:
    """Return the tracer that a file is named for, such as LRG, or an empty string."""
    return match["tracer"] if (match := _DESI_NAME.fullmatch(path.name)) else ""


def _unneeded_desi_files(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the files of a release's folder that an analysis leaves out, each with the reason."""
    caps: dict[tuple[str, str], dict[Path, str | None]] = defaultdict(dict)
    for path in paths:
        if (match := _DESI_NAME.fullmatch(path.name)) and match["kind"] != "nz.txt":
            caps[match["tracer"], match["kind"]][path] = match["cap"]
    tracers, reasons = {tracer for tracer, _ in caps}, {}
    for path in paths:
        if path.name.endswith("_nz.txt") and _desi_tracer(path) in tracers:
            reasons[path] = _LENS_NZ
        elif tracers and _DESI_PARENT.search(path.name):
            reasons[path] = (
                "a file that the clustering catalogues were made from, which is left out"
            )
    for cap_of in caps.values():
        if split := next((split for split in _DESI_SPLITS if split <= {*cap_of.values()}), None):
            repeats = [path for path, cap in cap_of.items() if cap not in split]
            reasons |= dict.fromkeys(repeats, "a repeat of other files' rows, which is left out")
    return reasons


def _kind_of(path: Path) -> str:
    """Return a file's role, from its columns and then from its name."""
    if des_roles(path):
        return "shapes"
    if file_format(path) == "hdf5" and (nz.sacc_tracers_in_hdf5(path) or nz.ensembles_in(path)):
        return "n(z)"
    is_named_as_shapes = _NAMED_AS_SHAPES.search(path.name)
    is_named_as_lenses = _NAMED_AS_LENSES.search(path.name) and not is_named_as_shapes
    with open_catalog(path) as catalog:
        if not (columns.named_column(catalog, "ra") and columns.named_column(catalog, "dec")):
            if is_mask(catalog, has_positions=False):
                return "mask"
            is_nbar = nz.assign_roles(catalog.names).meaning == "nbar"
            if is_nbar or (is_named_as_lenses and not nz.names_its_sources(path)):
                return _LENS_NZ
            nz.count_nz(path)  # This refuses a file that is no n(z) either.
            return "n(z)"
        z, has_shapes = columns.redshift_column(catalog), columns.ellipticity_columns(catalog)
        may_be_mask = is_mask(catalog, has_positions=True)
    if has_shapes and is_named_as_shapes:
        return "shapes"
    if _NAMED_AS_RANDOMS.search(path.name):
        return "randoms"
    if has_shapes:
        may_be_lenses = z and (is_named_as_lenses or not columns.is_photometric(z))
        return _LENSES_OR_SHAPES if may_be_lenses else "shapes"
    if _NAMED_AS_SHEARS.search(path.name):
        raise InputError(
            f"{path} is named as a shear catalogue, but no two columns are named as ellipticities. "
            "Leave it out here, and then give it as [sources] catalog, with e1 and e2."
        )
    if z:
        return "lenses"
    return "mask" if may_be_mask else "randoms"


def _shallowest(paths: Sequence[Path]) -> list[Path]:
    """Return those of some files with redshifts and ellipticities that can be the lenses."""
    depths = {}
    for path in paths:
        with open_catalog(path) as catalog:
            z = columns.first_values(catalog, columns.redshift_column(catalog) or "")
            depths[path] = np.median(z[(z > 0) & (z < columns.HIGHEST_REDSHIFT)])
    return [path for path in paths if depths[path] < _DEEPER * min(depths.values())]


# [lenses] and [survey]

_MOST_REDSHIFTS = 2_000_000


@dataclass(frozen=True)
class Lenses:
    """What the other sections need to know of the lenses. The area is in steradians."""

    z_edges: list[float]
    area: float | None
    is_spectroscopic: bool
    of_desi: bool


def guess_lenses(
    draft: Draft, lenses: Sequence[Path], randoms: Sequence[Path], masks: Sequence[Path]
) -> Lenses:
    """Add [lenses] and [survey]. A mask is used only if there are no randoms."""
    draft.start("lenses")
    draft.set_files("catalog", lenses, "has positions and redshifts")
    with open_catalog(lenses[0]) as catalog:
        draft.set_columns(catalog, ("ra", "dec", "z"))
        draft.set_units(catalog)
        if not (of_desi := _has_desi_weights(catalog, lenses[0])):
            _set_weight(draft, catalog, "weight")
        _set_selection(draft, catalog)
        region = next((name for name in ("PHOTSYS", "REGION") if catalog.has(name)), None)
    z_name = str(draft.values["z"])
    if is_photometric := columns.is_photometric(z_name):
        draft.offer("z_error", 0.03, "REQUIRED for photometric redshifts; or true_nz = FILE")
        draft.mark("z", z_name)
        log.warning(
            "%s looks like a photometric redshift. Set [lenses] z_error or true_nz.", z_name
        )
    elif not of_desi:
        draft.offer("z_error", 0.03, "if these redshifts are photometric; or true_nz = FILE")
    z, footprint = _read_lenses(draft, lenses)
    edges = _slice_edges(z, lenses[0])

    if randoms:
        _set_randoms(draft, randoms, of_desi)
        for mask in masks:
            log.info("%s is left out, since there are randoms.", mask)
    elif masks:
        _set_mask(draft, masks, footprint)
        if "select" in draft.values:
            _keep_all_randoms(draft)
    else:
        draft.offer("randoms", "randoms.fits", "or a mask, for `run` and `measure`")
    if of_desi:
        _set_desi(draft, [*lenses, *randoms])
    # A mask's randoms were matched to the lenses in no region.
    if not draft.values.keys() & {"region", "mask"}:
        _set_regions(draft, footprint, None if of_desi else region)

    draft.set("z_edges", edges, "equal slices over the central 98% of the redshifts")
    if randoms or masks:
        draft.set("bias", "measure", note="from the slices' own clustering; or give a number")
    else:
        draft.invent("bias", 2.0, "A fit to both probes frees it")
    draft.set("bias_z_pivot", round((edges[0] + edges[-1]) / 2, 3), "the middle of the range")
    area = _guess_area(draft, footprint, has_randoms=bool(randoms or masks))
    return Lenses(edges, area, not is_photometric, of_desi)


def _has_desi_weights(catalog: Catalog, path: Path) -> bool:
    """A table that was trimmed of WEIGHT_ZFAIL is known by NX and by its name."""
    is_marked = catalog.has("WEIGHT_ZFAIL") or (catalog.has("NX") and bool(_desi_tracer(path)))
    return is_marked and catalog.has("WEIGHT") and catalog.has("WEIGHT_FKP")


def _set_weight(draft: Draft, catalog: Catalog, key: str) -> None:
    """Leave the key unset where a preset is needed, since a key would override the preset."""
    if catalog.has("WEIGHT_SYSTOT") and not catalog.has("WEIGHT_ZFAIL"):
        if key == "weight":
            note = 'REQUIRED: or "eboss". They share names but not the formula'
            draft.offer("preset", "boss", note)
            draft.mark("weight", "1")
    elif name := columns.named_column(catalog, "weight"):
        draft.set(key, name, "must hold no FKP weight")
    elif len(names := columns.correction_columns(catalog, "weight")) == 1:
        draft.set(key, names[0], "from its name. It must hold no FKP weight")
    elif names:
        product = " * ".join(map(columns.as_formula, names))
        draft.invent(key, product, "Only the survey can say how its weights combine")


def _set_selection(draft: Draft, catalog: Catalog) -> None:
    """Suggest leaving out failed redshifts."""
    select, is_settled = columns.quality_selection(catalog) or (None, False)
    if select and is_settled:
        draft.set("select", select, "leaves out the failed redshifts")
    elif select:
        draft.offer("select", select, "if that is how this survey marks a good redshift")


def _read_lenses(draft: Draft, paths: Sequence[Path]) -> tuple[Array, Footprint]:
    """Return the redshifts, thinned to a size that fits in memory, and the footprint."""

    def is_placed(rows: Rows) -> Array:
        return np.asarray(np.isfinite(rows["ra"]) & (abs(rows["dec"]) <= 90))

    keys = {
        key: draft.values[key] for key in draft.values.keys() & {"ra", "dec", "units", "select"}
    }
    settings = SampleSettings.model_validate({"units": "degrees", "weight": "1"} | keys)
    values = {"z": str(draft.values["z"])}
    sample = Sample("[lenses]", "", list(paths), settings, settings.ra, values, is_placed)
    footprint, z, stride = Footprint(), np.zeros(0), 1
    for rows in sample.blocks():
        footprint.add(rows)
        z = np.append(z, rows["z"][::stride])
        if len(z) > _MOST_REDSHIFTS:
            z, stride = z[::2], 2 * stride
    return z, footprint


def _slice_edges(z: Array, path: Path) -> list[float]:
    """Return up to five equal slices, each at least 0.09 deep and with 1% of the lenses."""
    z = z[(z > 0) & (z < 6)]
    if len(z) < 20:
        raise InputError(f"{path} has fewer than 20 usable redshifts. Give the lens catalogue.")
    low, high = np.quantile(z, [0.01, 0.99])
    for count in range(int(np.clip((high - low) / 0.09, 1, 5)), 1, -1):
        edges = np.round(np.linspace(low, high, count + 1), 2)
        if np.histogram(z, edges)[0].min() >= max(10, len(z) // 100):
            return list(map(float, edges))
    return [math.floor(low * 100) / 100, math.floor(high * 100 + 1) / 100]


def _set_randoms(draft: Draft, randoms: Sequence[Path], of_desi: bool) -> None:
    draft.set_files("randoms", randoms, "from the name, or from having no redshifts")
    with open_catalog(randoms[0]) as catalog:
        draft.set_columns(catalog, ("ra", "dec"), "random_")
        # Without the key, a usual name is found file by file, and only some may have redshifts.
        if len(randoms) == 1 or columns.redshift_column(catalog) not in (draft.values["z"], "Z"):
            draft.set_columns(catalog, ["z"], "random_")
        if not of_desi:
            _set_weight(draft, catalog, "random_weight")
        if "select" in draft.values and not has_columns(catalog, str(draft.values["select"])):
            _keep_all_randoms(draft)


def _keep_all_randoms(draft: Draft) -> None:
    draft.set("random_select", "1", note="the cut on the lenses leaves the footprint")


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
    example = Pixelisation(4096, "ring", "equatorial")
    for key, value in asdict(best or example).items():
        if best and mask.stated.get(key) != value:
            draft.set(f"mask_{key}", value, "not from the header, but from where the lenses lie")
        elif key not in mask.stated:
            draft.offer(f"mask_{key}", value, "REQUIRED: neither the header nor the lenses tell")
            log.warning("%s does not give its %s. Set [lenses] mask_%s.", masks[0], key, key)


def _set_desi(draft: Draft, paths: Sequence[Path]) -> None:
    """Add DESI's weights, and the local density and the regions if every file has the columns."""
    draft.set("preset", "desi", note="WEIGHT of the lenses and of the randoms, without FKP")
    if "mask" in draft.values:
        draft.set("random_weight", "1", note="the mask's randoms have no weights")
        return
    has_density = has_regions = True
    for path in paths:
        with open_catalog(path) as catalog:
            has_density &= catalog.has("NX") and catalog.has("Z")
            has_regions &= catalog.has("PHOTSYS")
            if (match := _DESI_NAME.fullmatch(path.name)) and match["cap"] in ("NGC", "SGC"):
                in_ngc = columns.first_values(catalog, _IN_NGC)
                has_regions &= bool(np.all(in_ngc == (match["cap"] == "NGC")))
    if has_density:
        note = "the columns follow the completeness, as WEIGHT_FKP does"
        draft.set("local_nbar", "NX", note=note)
    if has_regions:
        guess = "each cap and imaging region has its own randoms. For QSO, add DES's area"
        draft.set("region", f"where({_IN_NGC}, PHOTSYS, 'SGC')", guess)


def _set_regions(draft: Draft, footprint: Footprint, column: str | None) -> None:
    if column:
        draft.offer("region", column, "if the randoms were matched to the lenses in each of these")
    elif footprint.rows >= FEWEST_FOR_AREA and (fields := Fields(footprint).count) > 1:
        draft.set("region_by_field", True, f"{fields} separate fields, each with its own randoms")


def _guess_area(draft: Draft, lenses: Footprint, has_randoms: bool) -> float | None:
    """Add [survey], and return the lenses' area in steradians if they give one."""
    draft.start("survey")
    area = None
    with suppress(Clumped):
        area = lenses.area() if lenses.rows >= FEWEST_FOR_AREA else None
    if has_randoms:
        draft.offer("area_deg2", 1000, "estimated from the randoms unless given")
    elif area:
        rounded = float(f"{area / SQUARE_DEGREE:.3g}")
        draft.set("area_deg2", rounded, "estimated from the lenses, since there are no randoms")
    else:
        draft.offer("area_deg2", 1000, "REQUIRED: the lenses are too few or clumped to give it")
        log.warning("The lenses are too few or clumped to give the area. Give [survey] area_deg2.")
    return area


# [measure]

_CUTS = ScaleSettings()
_FEWEST_BINS, _FEWEST_PATCHES = 6, 40
_LARGEST_MPC_H, _LARGEST_ARCMIN = 40, 300
# A wide bin starts at the cut of its nearest slice, and gains little beyond this many times that.
_WIDE_RANGE = 8
# The largest angle over a cut. This leaves a slice more bins than its point mass takes.
_LEAST_RANGE = 2.5
# The ratio of a bin's edges. The cuts fall between edges, so wider bins lose more.
_BIN_FACTOR = 1.4


def guess_analysis(draft: Draft, lenses: Lenses, source_bins: int) -> None:
    """Add [measure], for so many source bins with shapes.

    DESI's pipelines measure w_p and ΔΣ, so its files get those. Others get w(θ) and γ_t.
    """
    draft.start("measure")
    bins, most_patches = _FEWEST_BINS, limits.PATCHES
    radii = [round(_CUTS.lensing), _LARGEST_MPC_H]
    if lenses.of_desi:
        draft.set("statistics", "projected", note="w_p and Delta Sigma")
        draft.set("r_mpc_h", radii, "the range that you will fit")
        draft.set("pi_max", 100, "as in your own pipeline, in Mpc/h")
    else:
        low, high = _angular_range(lenses)
        bins = max(round(math.log(high / low, _BIN_FACTOR)), bins)
        if lenses.area:
            most_patches = int(lenses.area / (NARROWEST_PATCH * high * ARCMIN) ** 2)
        draft.set("theta_arcmin", [low, high], note="from the cuts to what one wide bin needs")
        if lenses.is_spectroscopic:
            draft.comment(
                "With spectroscopic redshifts, one weighted wide bin of w_p and Delta Sigma",
                "keeps all the information. To measure those, and not w(theta) and gamma_t:",
            )
            draft.offer("statistics", "projected", "w_p and Delta Sigma")
            draft.offer("r_mpc_h", radii, "theta_arcmin is then unused")
            draft.offer("pi_max", 100, "in Mpc/h along the line of sight")
    draft.set("bins", bins)
    points = bins * (1 + source_bins)
    patches = max(min(3 * points + 4, most_patches), _FEWEST_PATCHES)
    draft.set("patches", patches, note="for the jackknife of one wide bin")


def _angular_range(lenses: Lenses) -> tuple[int, int]:
    """Return the range in arcminutes, from the farthest slice's cut to beyond the nearest's."""
    distances = universe(CosmologySettings()).distance(midpoints(np.array(lenses.z_edges)))
    arcmin_per_mpc = 1 / distances / ARCMIN
    low = math.ceil(_CUTS.lensing * arcmin_per_mpc[-1])
    nearest_cut = _CUTS.clustering * arcmin_per_mpc[0]
    side = math.sqrt(lenses.area) / ARCMIN if lenses.area else math.inf
    # For the wide bin it goes as far as a jackknife can follow.
    wide = min(_WIDE_RANGE * nearest_cut, side / math.sqrt(_FEWEST_PATCHES) / NARROWEST_PATCH)
    high = max(_LARGEST_MPC_H * np.median(arcmin_per_mpc), _LEAST_RANGE * nearest_cut, wide)
    # Beyond a third of the field's width, few pairs are left and the integral constraint rules.
    high = min(high, _LARGEST_ARCMIN, side / 3)
    return low, max(math.floor(high), round(_LEAST_RANGE * low))
