"""`init`'s guesses at [sources], from shapes and n(z) files. None overrides a header or preset."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from catweights.base.messages import InputError, log
from catweights.base.parallel import Communicator, Workers
from catweights.config.samples import CALIBRATION_KEYS, SHEAR_BIAS, SOURCES, SourceSettings
from catweights.survey import columns
from catweights.survey.init_lenses import FEWEST_FOR_AREA, Draft, Setting
from catweights.survey.nz import UnclearRedshifts, count_nz, read_nz
from catweights.survey.shapes import Metacal, Shapes, des_roles
from catweights.tables.catalog import Catalog
from catweights.tables.expressions import has_columns
from catweights.tables.formats import open_catalog

_SURVEYS = ("kids", "des", "hsc", "sdss", "unions", "euclid", "lsst")
_NO_SURVEY = re.compile(r"nz|shapes?|shears?|sources?|cat|fits|txt")
_KIDS_PRESETS = ("kids-1000", "kids-legacy")
_HSC_BINS = 4
_FORMULA_KEYS = ("ra", "dec", "e1", "e2", "weight", "bin", "select", "response", "m")
# Each key of the noise, with a typical value and its meaning.
_NOISE = {
    "density_arcmin2": (5.0, "effective sources per arcmin²"),
    "sigma_e": (0.28, "shape noise per component"),
}
_HOW_TO_CALIBRATE = (
    "Unless they are shears, set response, selection_response, m, c1 and c2 as the survey does."
)


def guess_sources(
    draft: Draft, shapes: list[Path], nz_files: Sequence[Path], top: float
) -> list[str]:
    """Add a section for each survey, for lenses up to z = `top`. Return the bins' labels."""
    surveys = _by_survey(shapes)
    if len(surveys) < 2:
        draft.start("sources")
        return _guess_survey(draft, shapes, nz_files, top)
    labels = []
    for name, catalogs in surveys.items():
        draft.start("[sources]")
        draft.set("name", name, "from its columns or its file's name")
        tables = [path for path in nz_files if _survey_in_name(path) == name]
        if not tables:
            log.warning("No n(z) file has %r in its name. Give that survey's nz.", name)
        labels += _guess_survey(draft, catalogs, tables, top)
    return labels


def _by_survey(shapes: list[Path]) -> dict[str, list[Path]]:
    """Group files by the known survey that they belong to, or else by their columns' names."""
    surveys: dict[object, tuple[str, list[Path]]] = {}
    for path in shapes:
        name, layout = "des", None
        if not des_roles(path):
            with open_catalog(path) as catalog:
                name = (_preset_of(catalog) or _survey_in_name(path)).partition("-")[0]
                usual = (columns.named_column(catalog, role) for role in ("ra", "weight"))
                layout = (*usual, columns.ellipticity_columns(catalog))
        surveys.setdefault(name if name in _SURVEYS else layout, (name, []))[1].append(path)
    names = [name for name, _ in surveys.values()]
    return {
        f"{name}{number}" if names.count(name) > 1 else name: paths
        for number, (name, paths) in enumerate(surveys.values(), 1)
    }


def _survey_in_name(path: Path) -> str:
    """Return the survey that a file is named for: a known one, or else the name's first word."""
    words: list[str] = re.findall(r"[a-z]+", path.name.lower().replace("k1000", "kids"))
    for word in words:
        if (survey := word.removesuffix("y")) in _SURVEYS:  # as in desy3
            return survey
    return next((word[:15] for word in words if not _NO_SURVEY.fullmatch(word)), "survey")


def _preset_of(catalog: Catalog) -> str | None:
    """Return the first preset whose columns a table has."""
    for name, keys in SOURCES.items():
        keys = {"ra": "RA", "dec": "DEC", "e1": "E1", "e2": "E2"} | keys
        if all(has_columns(catalog, str(keys[key])) for key in _FORMULA_KEYS if key in keys):
            return name
    return None


def _guess_survey(
    draft: Draft, shapes: list[Path], nz_files: Sequence[Path], top: float
) -> list[str]:
    if len(shapes) > 1:
        draft.comment(
            "These files are taken as ONE survey. For several, write [[sources]] for each,",
            "with a name and its own keys.",
        )
    if len(nz_files) > 1:
        raise InputError(
            f"{nz_files[0]} and {nz_files[1]} could both be the sources' n(z). Give only one. "
            "For several source surveys, put each one's name in those of its files."
        )
    if nz_files:
        nz_bins = _set_nz(draft, nz_files[0])
    else:
        nz_bins = 1
        draft.invent("z0", 0.33, "n(z) ~ z^2 exp(-z / z0). Give nz = FILE instead")
        draft.set("z_range", [0.1, max(3.5, top + 1)], "as above")
    if shapes:
        _set_shapes(draft, shapes, nz_bins)
    elif nz_files:
        draft.set("nz_bin", nz_bins, "the last bin in the file")
    settings = SourceSettings.model_validate(draft.values)
    _set_noise(draft, settings, shapes)
    return settings.labels


def _set_nz(draft: Draft, path: Path) -> int:
    """Add an n(z) file, and return how many bins it holds."""
    hdu, bins = count_nz(path)
    draft.set_files("nz", [path], "taken as the sources' n(z), not the lenses'")
    # The line's path starts from the config's folder, but the file is read from here.
    draft.values["nz"] = path.absolute()
    if hdu is not None:
        draft.invent("nz_hdu", hdu, "The first of several candidates")
    try:
        read_nz(SourceSettings(nz=path, nz_hdu=hdu, nz_bin=(1,)), "sources")
    except UnclearRedshifts as error:
        draft.invent("nz_z", error.likely, 'Is z a bin\'s "lower" edge, or its "centre"?')
    return bins


def _set_shapes(draft: Draft, shapes: list[Path], nz_bins: int) -> None:
    draft.set_files("catalog", shapes, "has ellipticities")
    with open_catalog(Metacal.among(shapes) or shapes[0]) as catalog:
        if not (preset := _preset_of(catalog)):
            _set_unknown_survey(draft, catalog)
            _set_bins(draft, _bin_numbers(shapes, columns.bin_candidates(catalog)), nz_bins)
            return
    if preset in _KIDS_PRESETS:
        draft.invent("preset", preset, "KiDS releases share their names but not their m")
    else:
        draft.set("preset", preset, note="gives the columns, selection and calibration")
    if nz_bins > 1:
        draft.set("nz_bin", list(range(1, nz_bins + 1)), note="every bin of the n(z) file")
    else:
        last = len(SHEAR_BIAS.get(preset, ())) or _HSC_BINS
        draft.invent("nz_bin", last, "The survey's bin that the n(z) is for")


def _set_unknown_survey(draft: Draft, catalog: Catalog) -> None:
    """Add the columns of shapes that no preset describes, and say which keys calibrate them."""
    draft.set_columns(catalog, ("ra", "dec", "e1", "e2", "weight"))
    draft.set_units(catalog)
    has_usual_names = {"e1", "e2"} <= draft.values.keys()
    if not has_usual_names and (components := columns.ellipticity_columns(catalog)):
        draft.set("e1", components[0], "from its name")
        draft.set("e2", components[1], "from its name")
    weights = [] if "weight" in draft.values else columns.correction_columns(catalog, "weight")
    if len(weights) == 1:
        draft.set("weight", weights[0], "from its name")
    elif weights:
        draft.invent("weight", weights[0], f"The file also has {', '.join(weights[1:4])}")
    if catalog.has("metaStep"):
        draft.set("select", "metaStep == 'ns'", "the table also holds four sheared versions")
    if is_hsc := "hsmshaperegauss" in str(draft.values["e1"]).lower():
        draft.set("flip_e2", True, note="as for all of HSC's shapes")
    else:
        note = "if north is not up with west along +x; the check looks for it"
        draft.offer("flip_e2", True, note)

    draft.comment(f"The calibration of these shapes is not known. {_HOW_TO_CALIBRATE}")
    for key in ("response", "m", "c1", "c2"):
        if names := [*map(columns.as_formula, columns.correction_columns(catalog, key))]:
            is_diagonal = key == "response" and len(names) == 2
            formula = f"({names[0]} + {names[1]}) / 2" if is_diagonal else names[0]
            draft.invent(key, formula, "It is from the column's name")
    if is_hsc:
        draft.invent("response", "1", "These are distortions: give 2 * (1 - rms_e ** 2)")
    elif not has_usual_names and "response" not in draft.values:
        draft.invent("response", "1", "Such columns are seldom calibrated shears")
    level = logging.WARNING if draft.values.keys() & CALIBRATION_KEYS else logging.INFO
    log.log(level, "The calibration of %s is not known. %s", catalog.label, _HOW_TO_CALIBRATE)


def _bin_numbers(paths: Sequence[Path], names: Sequence[str]) -> dict[str, set[float]]:
    """Return the distinct values of some columns, which a sorted file shows only at its end."""
    numbers: dict[str, set[float]] = {name: set() for name in names}
    for path in paths if names else ():
        with open_catalog(path) as catalog:
            for block in catalog.blocks([name for name in names if name in catalog.names]):
                for name, values in block.items():
                    numbers[name] |= columns.bin_numbers_in(values)
    return numbers


def _set_bins(draft: Draft, candidates: dict[str, set[float]], nz_bins: int) -> None:
    """Add `bin` and `nz_bin`, from the first column whose values can number the n(z)'s bins."""
    for name, values in candidates.items():
        run, is_named = columns.bins_among(values), columns.is_named_as_bin(name)
        # 0 may stand for no bin, as in HSC. It is a bin if the last number is missing in its place.
        is_from_zero = 0 in values and nz_bins not in values and (is_named or len(run) == nz_bins)
        first = 0 if is_from_zero else 1
        present = [index + 1 for index in range(nz_bins) if first + index in values]
        if nz_bins > 1 and present and (is_named or is_from_zero or run.stop == nz_bins + 1):
            is_clear = is_named and (len(present) == nz_bins or 0 not in values)
            write = draft.set if is_clear else draft.invent
            formula = f"{columns.as_formula(name)} + 1" if is_from_zero else name
            write("bin", formula, "Numbers the bins of the n(z), from 1")
            draft.set("nz_bin", present, note="the bins that both files have")
            return
        if is_named and len(values) > 1 and "nz" in draft.values:
            draft.offer("bin", name, "REQUIRED with nz_bin, unless the n(z) is of all the shapes")
            draft.invent("nz_bin", nz_bins, "The bin that the n(z) is for")
            return
    if nz_bins > 1:
        draft.offer("bin", "COLUMN", "no column seems to say which shapes are in which bin")
        draft.invent("nz_bin", nz_bins, "The last bin in the file, for all the shapes")
    elif "nz" in draft.values:
        draft.set("nz_bin", 1)


def _set_noise(draft: Draft, settings: SourceSettings, shapes: list[Path]) -> None:
    """Add the density and σ_e: as the n(z) file states them, or measured, or else invented."""
    tables = read_nz(settings, "sources") if settings.nz else []
    stated = {
        key: [table.stated[key] for table in tables]
        for key in _NOISE
        if tables and all(table.stated.get(key) for table in tables)
    }
    measured = _measured_noise(settings, shapes) if shapes and len(stated) < len(_NOISE) else {}
    for key, (typical, meaning) in _NOISE.items():
        if key in stated:
            draft.offer(key, _one_or_all(stated[key]), f"{meaning}, taken from the n(z) file")
        elif key in measured:
            rounded = [float(f"{value:.3g}") for value in measured[key]]
            draft.set(key, _one_or_all(rounded), note=f"{meaning}, measured from the shapes")
        else:
            draft.invent(key, _one_or_all([typical] * len(settings.bins)), f"The {meaning}")


def _measured_noise(settings: SourceSettings, paths: list[Path]) -> dict[str, list[float]]:
    """Return whichever of σ_e and the density the shapes can give, for each bin."""
    try:
        shapes = Shapes(settings, paths)
        shapes.read(Workers.of(Communicator(), None))
        bins = range(len(shapes.calibrations()))
    except InputError as error:
        log.warning("The shapes' density and noise could not be measured: %s", error)
        return {}
    scatters = [shapes.scatter(index) for index in bins]
    noise = {"sigma_e": scatters} if all(0 < scatter <= 1 for scatter in scatters) else {}
    if all(footprint.rows >= FEWEST_FOR_AREA for footprint in shapes.footprints):
        noise["density_arcmin2"] = [shapes.density(index) for index in bins]
    return noise


def _one_or_all(values: list[float]) -> Setting:
    return values[0] if len(values) == 1 else values
