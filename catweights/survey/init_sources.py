"""The [sources] section that some files suggest. No guess overrides a header or a preset."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catweights.base.messages import InputError, log
from catweights.base.parallel import Communicator, Workers
from catweights.config.samples import CALIBRATION_KEYS, SHEAR_BIAS, SOURCES, SourceSettings
from catweights.survey.columns import (
    as_formula,
    bin_candidates,
    bins_among,
    correction_columns,
    ellipticity_columns,
    is_named_as_bin,
    named_column,
)
from catweights.survey.init_lenses import Draft, set_columns, set_units
from catweights.survey.nz import UnclearRedshifts, count_nz, read_nz
from catweights.survey.shapes import Metacal, Shapes, roles_of
from catweights.tables.catalog import Catalog
from catweights.tables.expressions import has_columns
from catweights.tables.formats import open_catalog

_FEWEST_FOR_AREA = 200
_HSC_BINS = 4
_SURVEYS = ("kids", "des", "hsc", "sdss", "unions", "euclid", "lsst")
_COMMON_WORDS = (
    "nz",
    "shape",
    "shapes",
    "shear",
    "shears",
    "source",
    "sources",
    "cat",
    "fits",
    "txt",
)
_TYPICAL = {"density_arcmin2": 5.0, "sigma_e": 0.28}
_MEANINGS = {
    "density_arcmin2": "effective sources per arcmin²",
    "sigma_e": "shape noise per component",
}
_CALIBRATION = (
    "Unless they are shears, set response, selection_response, m, c1 and c2 as the survey does."
)
_EXPRESSION_KEYS = ("ra", "dec", "e1", "e2", "weight", "bin", "select", "response", "m")


def guess_sources(
    draft: Draft, shapes: list[Path], nz_files: Sequence[Path], top: float
) -> list[str]:
    """Add a section for each survey, for lenses that reach `top`. Return the bins' labels."""
    surveys = _by_survey(shapes)
    if len(surveys) < 2:
        draft.start("sources")
        return _guess_survey(draft, shapes, nz_files, top)
    labels = []
    for name, own in surveys.items():
        draft.start("[sources]")
        draft.set("name", name, "from its columns or its file's name")
        tables = [path for path in nz_files if _survey_in(path) == name]
        if not tables:
            log.warning("No n(z) file has %r in its name. Give that survey's nz.", name)
        labels += _guess_survey(draft, own, tables, top)
    return labels


def _survey_in(path: Path) -> str:
    """Return the survey that a file is named for: a known one, or else the name's first word."""
    words = re.findall(r"[a-z]+", path.name.lower().replace("k1000", "kids"))
    # As in desy3.
    known = [each.removesuffix("y") for each in words if each.removesuffix("y") in _SURVEYS]
    return [*known, *(each for each in words if each not in _COMMON_WORDS), "survey"][0][:15]


def _by_survey(shapes: list[Path]) -> dict[str, list[Path]]:
    """Files are of different surveys if their columns differ, or if they are named for those."""
    surveys: dict[object, tuple[str, list[Path]]] = {}
    for path in shapes:
        name, columns = _survey_in(path), None
        if roles_of(path):
            name = "des"
        else:
            with open_catalog(path) as catalog:
                name = (_preset_of(catalog) or name).partition("-")[0]
                usual = (named_column(catalog, role) for role in ("ra", "weight"))
                columns = (*usual, ellipticity_columns(catalog))
        surveys.setdefault(name if name in _SURVEYS else columns, (name, []))[1].append(path)
    names = [name for name, _ in surveys.values()]
    return {
        name + f"{number}" * (names.count(name) > 1): paths
        for number, (name, paths) in enumerate(surveys.values(), 1)
    }


def _guess_survey(
    draft: Draft, shapes: list[Path], nz_files: Sequence[Path], top: float
) -> list[str]:
    in_file = 1
    if len(shapes) > 1:
        draft.comment(
            "These files are taken as ONE survey. For several, write [[sources]] for each,"
        )
        draft.comment("with a name and its own keys.")
    if len(nz_files) > 1:
        raise InputError(
            f"{' and '.join(map(str, nz_files[:2]))} could both be the sources' n(z). Give only "
            "one. For several source surveys, put each one's name in those of its files."
        )
    if nz_files:
        hdu, in_file = count_nz(nz_files[0])
        draft.set_files("nz", nz_files, "taken as the sources' n(z), not the lenses'")
        if hdu is not None:
            draft.invent("nz_hdu", hdu, "The first of several candidates")
        draft.values["nz"] = nz_files[0].absolute()
        try:
            read_nz(SourceSettings(nz=nz_files[0], nz_hdu=hdu, nz_bin=(1,)), "sources")
        except UnclearRedshifts as error:
            draft.invent("nz_z", error.likely, 'Is z a bin\'s "lower" edge, or its "centre"?')
    else:
        draft.invent("z0", 0.33, "n(z) ~ z^2 exp(-z / z0). Give nz = FILE instead")
        draft.set("z_range", [0.1, max(3.5, top + 1)], "as above")
    if shapes:
        draft.set_files("catalog", shapes, "has ellipticities")
        _set_shapes(draft, Metacal.among(shapes) or shapes[0], shapes, in_file)
    elif nz_files:
        draft.set("nz_bin", in_file, "the last bin in the file")
    settings = SourceSettings.model_validate(draft.values)
    _set_noise(draft, settings, shapes)
    return settings.labels


def _set_shapes(draft: Draft, first: Path | Metacal, shapes: list[Path], in_file: int) -> None:
    with open_catalog(first) as catalog:
        preset = _preset_of(catalog)
        if preset is None:
            _set_unknown_survey(draft, catalog)
        elif preset.startswith("kids"):
            draft.invent("preset", preset, "KiDS releases share their names but not their m")
        else:
            draft.set("preset", preset, note="gives the columns, selection and calibration")
        candidates = [] if preset else bin_candidates(catalog)
    if preset is None:
        _set_bins(draft, _values_of(shapes, candidates), in_file)
    elif in_file > 1:
        draft.set("nz_bin", list(range(1, in_file + 1)), note="every bin of the n(z) file")
    else:
        last = len(SHEAR_BIAS.get(preset, ())) or _HSC_BINS
        draft.invent("nz_bin", last, "The survey's bin that the n(z) is for")


def _preset_of(catalog: Catalog) -> str | None:
    for name, keys in SOURCES.items():
        texts = ({"ra": "RA", "dec": "DEC", "e1": "E1", "e2": "E2"} | keys).items()
        if all(has_columns(catalog, str(text)) for key, text in texts if key in _EXPRESSION_KEYS):
            return name
    return None


def _set_unknown_survey(draft: Draft, catalog: Catalog) -> None:
    """Add the columns of shapes that no preset describes, and say which keys calibrate them."""
    names = set_columns(draft, catalog, ("ra", "dec", "e1", "e2", "weight"))
    set_units(draft, catalog, names["ra"])
    is_usual = {"e1", "e2"} <= names.keys()
    if not is_usual:
        for key, name in zip(("e1", "e2"), ellipticity_columns(catalog) or (), strict=False):
            draft.set(key, name, "from its name")
    if "weight" not in names and (weights := correction_columns(catalog, "weight")):
        if len(weights) == 1:
            draft.set("weight", weights[0], "from its name")
        else:
            draft.invent("weight", weights[0], f"The file also has {', '.join(weights[1:4])}")
    if catalog.has("metaStep"):
        draft.set("select", "metaStep == 'ns'", "the table also holds four sheared versions")
    if is_hsc := "hsmshaperegauss" in str(draft.values["e1"]).lower():
        draft.set("flip_e2", True, note="as for all of HSC's shapes")
    else:
        draft.offer(
            "flip_e2", True, "if north is not up with west along +x; the check looks for it"
        )
    draft.comment(f"The calibration of these shapes is not known. {_CALIBRATION}")
    for key in ("response", "m", "c1", "c2"):
        if columns := [*map(as_formula, correction_columns(catalog, key))]:
            is_diagonal = key == "response" and len(columns) == 2
            formula = "({} + {}) / 2".format(*columns) if is_diagonal else columns[0]
            draft.invent(key, formula, "It is from the column's name")
    if is_hsc:
        draft.invent("response", "1", "These are distortions: give 2 * (1 - rms_e ** 2)")
    elif not is_usual and "response" not in draft.values:
        draft.invent("response", "1", "Such columns are seldom calibrated shears")
    is_open = draft.values.keys() & CALIBRATION_KEYS
    level = logging.WARNING if is_open else logging.INFO
    log.log(level, "The calibration of %s is not known. %s", catalog.label, _CALIBRATION)


def _values_of(paths: Sequence[Path], names: Sequence[str]) -> dict[str, set[float]]:
    """Return the distinct values of some columns, which a sorted file shows only at its end."""
    values: dict[str, set[float]] = {name: set() for name in names}
    if not names:
        return values
    for path in paths:
        with open_catalog(path) as catalog:
            for block in catalog.blocks([name for name in names if name in catalog.names]):
                for name, column in block.items():
                    small = np.clip(np.nan_to_num(column, nan=-1), -1, 100).round()
                    values[name].update(np.unique(small).tolist())
    return values


def _set_bins(draft: Draft, columns: dict[str, set[float]], in_file: int) -> None:
    every = set(range(1, in_file + 1))
    for name, values in columns.items():
        run, is_named = bins_among(values), is_named_as_bin(name)
        # 0 may stand for no bin, as in HSC. It is a bin if the last number is missing in its place.
        is_from_zero = 0 in values and in_file not in values and (is_named or len(run) == in_file)
        present = sorted(every & {number + is_from_zero for number in values})
        is_complete = len(present) == in_file
        if in_file > 1 and present and (is_named or is_from_zero or run.stop == in_file + 1):
            is_clear = is_named and (is_complete or 0 not in values)
            choose = draft.set if is_clear else draft.invent
            formula = f"{as_formula(name)} + 1" if is_from_zero else name
            choose("bin", formula, "Numbers the bins of the n(z), from 1")
            draft.set("nz_bin", present, note="the bins that both files have")
            return
        if is_named and len(values) > 1 and "nz" in draft.values:
            draft.offer("bin", name, "REQUIRED with nz_bin, unless the n(z) is of all the shapes")
            draft.invent("nz_bin", in_file, "The bin that the n(z) is for")
            return
    if in_file > 1:
        draft.offer("bin", "COLUMN", "no column seems to say which shapes are in which bin")
        draft.invent("nz_bin", in_file, "The last bin in the file, for all the shapes")
    elif "nz" in draft.values:
        draft.set("nz_bin", 1)


def _set_noise(draft: Draft, settings: SourceSettings, shapes: list[Path]) -> None:
    tables = read_nz(settings, "sources") if settings.nz else []
    stated = {key: [each.stated.get(key) for each in tables] for key in _TYPICAL}
    missing = [key for key, values in stated.items() if not (values and all(values))]
    measured = _measured_noise(settings, shapes) if missing and shapes else {}
    for key, meaning in _MEANINGS.items():
        if key not in missing:
            draft.offer(key, _one_or_all(stated[key]), f"{meaning}, taken from the n(z) file")
        elif key in measured:
            draft.set(key, _one_or_all(measured[key]), note=f"{meaning}, measured from the shapes")
        else:
            draft.invent(key, _one_or_all([_TYPICAL[key]] * len(settings.bins)), f"The {meaning}")


def _measured_noise(settings: SourceSettings, paths: list[Path]) -> dict[str, list[float]]:
    bins = range(len(settings.bins))
    try:
        shapes = Shapes(settings, paths)
        shapes.read(Workers.of(Communicator(), None))
        shapes.calibrations()
    except InputError as error:
        log.warning("The shapes' density and noise could not be measured: %s", error)
        return {}
    noise = {"sigma_e": [shapes.scatter(index) for index in bins]}
    if not all(0 < each <= 1 for each in noise["sigma_e"]):
        del noise["sigma_e"]
    if min(each.rows for each in shapes.footprints) >= _FEWEST_FOR_AREA:
        noise["density_arcmin2"] = [shapes.density(index) for index in bins]
    return {key: [float(f"{each:.3g}") for each in values] for key, values in noise.items()}


def _one_or_all(values: Sequence[float | None]) -> object:
    return values[0] if len(values) == 1 else list(values)
