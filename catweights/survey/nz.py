"""Reading n(z) from two-point FITS files, sacc files, qp ensembles and plain columns."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from catweights.base import limits
from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array, midpoints
from catweights.base.messages import InputError, log
from catweights.config.samples import SampleSettings
from catweights.tables.catalog import ArrayCatalog, Catalog, library_errors
from catweights.tables.fits_file import FitsFile, Hdu
from catweights.tables.fits_tables import FitsCatalog, choose_table, list_hdus
from catweights.tables.formats import file_format, open_catalog
from catweights.tables.hdf5 import attribute_by_path, open_hdf5, require_filters
from catweights.tables.text import TextCatalog

_REDSHIFT_NAMES = {
    "lower": r"z(low|lo|lower|min|left|start)|bin(start|low|min)",
    "upper": r"z(high|hi|upper|max|right|end)|bin(end|high|max)",
    "centre": r"z(mid|cen|cent|centre|center|c|mean)|bin(centre|center|mid)",
    "unknown": r"z|redshift",
}
_VOLUME = r"shellvol|volbin|vol|volume"
_COUNTS = r"n|nbin|ngal|counts?|number|totalweightedgals"
_ERRORS = re.compile(
    r"err|sigma|std|uncert|varian|(^|[\W_])(e|sig|var|unc)([\W_\d]|$)", re.IGNORECASE
)
_DENSITY = r"dndz|density|pz|pofz|pdf|bin\d+"
# What pandas calls its index. A column that the header leaves unnamed is called col1.
_INDEX = r"index|indexlevel\d|level\d|unnamed\d|id|row|col1"
_TOTAL = re.compile(r"(?<![a-z])(all|tot|total|sum|combined|non_?tomo)$|2d$", re.IGNORECASE)
# The sum of all bins may be estimated apart from them, and then has noise of its own.
_SUM_TOLERANCE, _SMALLEST_SHARE = 0.05, 0.01


@dataclass(frozen=True)
class Roles:
    """The columns of an n(z) table.

    Attributes:
        redshifts: column names by role: lower, upper, centre or unknown.
        values: one column for each tomographic bin.
        meaning: as for `NzTable`.
        errors: the columns of uncertainties, which are no bins.
        volume: the column of shell volumes in an nbar table.
    """

    redshifts: dict[str, str]
    values: list[str]
    meaning: str | None
    volume: str | None = None
    errors: tuple[str, ...] = ()


def assign_roles(names: Sequence[str], leading: Mapping[str, Array] | None = None) -> Roles:
    """Return the roles that the names imply, or failing that the leading columns' values."""
    redshifts = {
        role: found[0]
        for role, pattern in _REDSHIFT_NAMES.items()
        if (found := _named(pattern, names))
    }
    if leading:
        redshifts = _redshifts_by_value(leading)
    values = [name for name in names if name not in redshifts.values()]
    # A name such as dn or dnz beside n or nz is an uncertainty too.
    errors = tuple(
        name
        for name in values[1:]
        if _ERRORS.search(name) or name.lower() == f"d{values[0]}".lower()
    )
    values = [name for name in values if name not in errors]
    volume = next(iter(_named(_VOLUME, values)), None)
    if nbar := _named(r"nbar\w*|nz" if volume else r"nbar\w*", values):
        return Roles(redshifts, nbar, "nbar", volume, errors)
    for meaning, pattern in (("counts", _COUNTS), ("density", _DENSITY)):
        if found := _named(pattern, values):
            return Roles(redshifts, found, meaning, None, errors)
    return Roles(redshifts, values, None, None, errors)


def numbers_rows(name: str, values: Array) -> bool:
    """Return whether a column holds the rows' numbers, which are neither redshifts nor a bin."""
    if values.ndim != 1 or values.dtype.kind not in "iuf" or np.any(values % 1 != 0):
        return False
    steps = set(np.diff(values.astype(float)).tolist())
    return bool(_named(_INDEX, [name])) or (len(values) > 3 and steps in ({1}, {-1}))


def is_named_as_total(name: str) -> bool:
    """Return whether a name is that of all the bins together, as source2d and nz_all are."""
    return bool(_TOTAL.search(name))


def total_among(distributions: Mapping[str, Array]) -> str | None:
    """Return the name of the n(z) that is the sum of all the others, if there is one.

    Each may have its own normalisation. Only the first and the last are judged by their values,
    since a broad bin can look like the sum of its two neighbours.
    """
    names = list(distributions)
    totals = [name for name in names if is_named_as_total(name)]
    bins = [name for name in names if name not in totals]
    if len(totals) == 1 and (len(bins) > 1 or re.search(r"\d", "".join(bins))):
        return totals[0]
    # One that is empty or undefined is refused when it is asked for.
    if len(names) < 3 or not all(0 < values.sum() < np.inf for values in distributions.values()):
        return None
    shapes = {name: values / values.sum() for name, values in distributions.items()}
    for name in (names[-1], names[0]):
        others = np.column_stack([shapes[other] for other in names if other != name])
        shares, _ = nnls(others, shapes[name])
        misfit = abs(others @ shares - shapes[name]).sum()
        if misfit < _SUM_TOLERANCE and shares.min() > _SMALLEST_SHARE:
            return name
    return None


def in_tracer_order(names: Sequence[str]) -> list[str]:
    """Return a sacc file's tracers in the order in which every command counts them.

    They stay as they come, except that those which differ only in a number go by it, and that
    one of all the bins together goes last.
    """
    stems = [re.sub(r"\d+", "#", name) for name in names]
    keys = {
        name: (is_named_as_total(name), stems.index(stem), [*map(int, re.findall(r"\d+", name))])
        for name, stem in zip(names, stems, strict=True)
    }
    return sorted(names, key=keys.__getitem__)


def numbers_in(names: Sequence[str]) -> dict[str, int]:
    """Return each name's number in rising order, if they differ in that alone, as bin1 and bin2."""
    parts = [re.split(r"(\d+)", name.lower()) for name in names]
    if len({tuple(each[::2]) for each in parts}) != 1:
        return {}
    varying = [each for each in zip(*(own[1::2] for own in parts), strict=True) if len({*each}) > 1]
    if len(varying) != 1:
        return {}
    return dict(sorted(zip(names, map(int, varying[0]), strict=True), key=lambda pair: pair[1]))


@dataclass(frozen=True)
class Wording:
    """What a table's comments, units and column name say of its values.

    Attributes:
        per_area: the solid angle in steradians that they are counted in, if not the survey's.
        meaning: as for `NzTable`.
    """

    per_area: float | None = None
    meaning: str | None = None

    @classmethod
    def of(cls, text: str) -> "Wording":
        """Read it from any text."""
        plain = text.lower().replace("_", " ").replace("⁻²", "-2").replace("⁻¹", "-1")
        areas = [
            area
            for unit, area in (
                (r"deg(ree)?s?", SQUARE_DEGREE),
                (r"arc ?min(ute)?s?", ARCMIN**2),
                (r"s(r|teradian)", 1.0),
            )
            if re.search(
                rf"(per|/) ?\(?(sq\.?|square)? ?{unit}(?![a-z])|\b{unit}[\^*{{( ]*-[12]", plain
            )
        ]
        meanings = [
            meaning
            for meaning, pattern in (
                ("counts", r"(in each|per|/) ?(redshift |z[- ]?)?(bin|shell)|per dz ?= ?0?\.\d"),
                ("density", r"per unit (z|redshift)"),
                ("nbar", r"mpc\)?[\^*{( ]*(-3|⁻³)|/ ?mpc"),
            )
            if re.search(pattern, plain)
        ]
        return cls(next(iter(areas), None), meanings[0] if len(meanings) == 1 else None)


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _redshifts_by_value(leading: Mapping[str, Array]) -> dict[str, str]:
    names = list(leading)
    for lower, upper in ((0, 2), (1, 2), (0, 1)):
        if upper >= len(names):
            continue
        low, high = leading[names[lower]], leading[names[upper]]
        if np.all(high > low) and np.allclose(low[1:], high[:-1], rtol=1e-4):
            roles = {"lower": names[lower], "upper": names[upper]}
            return roles | ({"centre": names[1 - lower]} if upper == 2 else {})
    return {"unknown": names[0]}


_KIND = "meta/pdf_name"
# Where each kind keeps its redshifts, and its values of dN/dz.
_PLACES = {"hist": ("meta/bins", "data/pdfs"), "interp": ("meta/xvals", "data/yvals")}
# Any more are the redshifts of single galaxies, or samples of an n(z).
_MOST = 1000


def ensembles_in(path: Path) -> list[str]:
    """Return the groups of a file that each hold an ensemble."""
    if file_format(path) != "hdf5":
        return []
    with library_errors(path, "HDF5"), open_hdf5(path) as file:
        places: list[str] = []
        file.visit(places.append)
    return [each.removesuffix(_KIND).strip("/") for each in places if each.endswith(_KIND)]


def read_ensemble(path: Path, group: str) -> ArrayCatalog:
    """Return an ensemble as a table, with a column for each of its distributions in order."""
    with library_errors(path, "qp ensemble"), open_hdf5(path) as file:
        node = file[group or "/"]
        kind = np.ravel(node[_KIND])[0].decode()
        if kind not in _PLACES:
            raise InputError(
                f"{path} is a qp ensemble of the kind {kind[:30]!r}. Convert it to hist or interp."
            )
        grid, values = (node[each] for each in _PLACES[kind])
        if len(values) > _MOST:
            raise InputError(
                f"{path} holds {len(values):,} distributions, so they are not those of source "
                "bins. Give the ensemble that sums them in each bin."
            )
        require_filters(values, "data")
        z, rows = np.ravel(grid), np.atleast_2d(values)
    columns = {"z_low": z[:-1], "z_high": z[1:]} if kind == "hist" else {"z_mid": z}
    return ArrayCatalog(columns | {f"bin{n}": row for n, row in enumerate(rows, 1)}, str(path))


_SACC_TRACER = re.compile(r"tracer:nz:(.*)", re.IGNORECASE)
TRACER_NAMES = {"lenses": r"lens|gc|clust|gal", "sources": r"s(ou)?rc|wl|shear"}
_NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class NzTable:
    """One sample's n(z) as a file gives it.

    Attributes:
        edges: (n + 1,).
        values: (n,).
        meaning: "counts" in each bin, "density" per unit redshift, "nbar" per comoving volume,
            or None if the file does not say.
        stated: any of area_deg2, density_arcmin2 and sigma_e that the file gives.
        siblings: how many bins the file holds.
    """

    edges: Array
    values: Array
    meaning: str | None
    stated: dict[str, float] = field(default_factory=dict)
    wording: Wording = field(default_factory=Wording)
    siblings: int = 1


class UnclearRedshifts(InputError):
    """A table that does not say what its z stands for. `likely` is what its first value hints."""

    likely: str


def read_nz(settings: SampleSettings, section: str) -> list[NzTable]:
    """Return the n(z) of each bin that a config's [lenses] or [sources] section asks for."""
    assert settings.nz is not None
    reader = _Reader(settings.nz, settings, section)
    tables = reader.read()
    return [replace(table, siblings=reader.bins_found) for table in tables]


def count_nz(path: Path) -> tuple[str | None, int]:
    """Return an HDU to name, if the file needs one, and the number of source bins in it."""
    hdu = None
    if file_format(path) == "fits":
        with FitsFile(path) as file:
            names = [each.name for each in _nz_tables(file)]
        if len(names) > 1 and "NZ_SOURCE" not in names and not _SACC_TRACER.match(names[0]):
            hdu = names[0]
    settings = SampleSettings(nz=path, nz_hdu=hdu, nz_z="centre", nz_bin=(1,))
    return hdu, read_nz(settings, "sources")[0].siblings


def names_its_sources(path: Path) -> bool:
    """Return whether a file is two-point FITS or sacc, which tell their sources from lenses."""
    if file_format(path) != "fits":
        return False
    with FitsFile(path) as file:
        return any(hdu.name == "NZ_SOURCE" or _SACC_TRACER.match(hdu.name) for hdu in file.hdus)


def _nz_tables(file: FitsFile) -> list[Hdu]:
    return [hdu for hdu in file.hdus if hdu.is_table and assign_roles(hdu.names).redshifts]


def sacc_tracers_in_hdf5(path: Path) -> dict[str, str]:
    """Return where each n(z) tracer of a sacc file is, by its name."""
    names = attribute_by_path(path, "EXTNAME")
    return {
        match[1]: place for place, name in names.items() if (match := _SACC_TRACER.fullmatch(name))
    }


@dataclass
class _Reader:
    path: Path
    settings: SampleSettings
    section: str
    bins_found: int = 1

    def read(self) -> list[NzTable]:
        if file_format(self.path) == "fits":
            with FitsFile(self.path) as file:
                return self.from_fits(file)
        if file_format(self.path) == "hdf5" and (tracers := sacc_tracers_in_hdf5(self.path)):
            with ExitStack() as stack:
                return self.from_tracers(
                    list(tracers),
                    lambda name: stack.enter_context(open_catalog(self.path, tracers[name])),
                )
        if groups := ensembles_in(self.path):
            return self.from_columns(self._choose_ensemble(groups), self.settings.nz_bin)
        with open_catalog(self.path, self.settings.nz_hdu, "z") as catalog:
            return self.from_columns(catalog, self.settings.nz_bin)

    def from_fits(self, file: FitsFile) -> list[NzTable]:
        tracers = {
            match[1]: hdu for hdu in file.hdus if (match := _SACC_TRACER.fullmatch(hdu.name))
        }
        if tracers:
            return self.from_tracers(list(tracers), lambda name: FitsCatalog(file, tracers[name]))
        return self.from_columns(FitsCatalog(file, self._choose_hdu(file)), self.settings.nz_bin)

    def _choose_ensemble(self, groups: list[str]) -> Catalog:
        wanted = self.settings.nz_hdu
        chosen = [each for each in groups if wanted is None or each == str(wanted).strip("/")]
        if len(chosen) != 1:
            raise InputError(
                f"{self.path}: name the qp ensemble with [{self.section}] nz_hdu, from: "
                f"{', '.join(each or '/' for each in groups)}."
            )
        return read_ensemble(self.path, chosen[0])

    def from_tracers(self, tracers: list[str], table_of: Callable[[str], Catalog]) -> list[NzTable]:
        prefix = self.settings.nz_hdu
        if prefix in tracers and len(self.settings.nz_bin) <= 1:
            return self.from_columns(table_of(str(prefix)), (1,), is_sacc=True)
        pattern = TRACER_NAMES[self.section] if prefix is None else f"^{re.escape(str(prefix))}"
        names = in_tracer_order([name for name in tracers if re.search(pattern, name, re.I)])
        tables = {name: table_of(name) for name in names}
        columns = {name: tables[name].read(["z", "nz"]) for name in names if tables[name].rows}
        grid = np.unique(np.concatenate([[], *(each["z"] for each in columns.values())]))
        shapes = {
            name: np.interp(grid, each["z"], each["nz"], 0, 0) for name, each in columns.items()
        }
        names = self._without_total(names, shapes)
        # HDF5 keeps no order of its tracers, so only numbers in their names can give one.
        is_unordered = file_format(self.path) == "hdf5" and names[1:] and not numbers_in(names)
        if not names or is_unordered:
            raise InputError(
                f"{self.path}: name the tracer, or the start that numbered ones share, with "
                f"[{self.section}] nz_hdu, from: {', '.join(tracers)}."
            )
        chosen = [names[number - 1] for number in self._bins(self.settings.nz_bin, names)]
        log.info("%s: using the tracers %s for the %s.", self.path, ", ".join(chosen), self.section)
        return [self.from_columns(tables[name], (1,), is_sacc=True)[0] for name in chosen]

    def _without_total(self, names: list[str], distributions: Mapping[str, Array]) -> list[str]:
        # A published vector refers to its bins by their places.
        total = None if self.section == "data" else total_among(distributions)
        if total:
            log.info("%s: %s is all the bins together, and is no bin.", self.path, total)
        return [name for name in names if name != total]

    def _choose_hdu(self, file: FitsFile) -> Hdu:
        if self.settings.nz_hdu is not None:
            return choose_table(file, self.settings.nz_hdu, "z")
        tables = _nz_tables(file)
        usual = "NZ_LENS" if self.section == "lenses" else "NZ_SOURCE"
        others = {"NZ_LENS", "NZ_SOURCE"} - {usual}
        candidates = [hdu for hdu in tables if hdu.name.upper() == usual] or tables
        if not candidates:
            raise InputError(
                f"{self.path} holds no n(z): no table has a redshift column. "
                f"Give another file as [{self.section}] nz."
            )
        if len(candidates) > 1 or candidates[0].name.upper() in others:
            raise InputError(
                f"{self.path} has no {usual}. Choose the n(z) with [{self.section}] nz_hdu, "
                f"from: {list_hdus(candidates)}."
            )
        return candidates[0]

    def _bins(self, wanted: Sequence[int], available: Sequence[str]) -> Sequence[int]:
        self.bins_found = len(available)
        if not wanted and len(available) == 1:
            return (1,)
        if not wanted or max(wanted) > len(available):
            raise InputError(
                f"{self.path} holds {len(available)} n(z) ({', '.join(available[:12])}). Set "
                f"[{self.section}] nz_bin to a number from 1 to {len(available)}."
            )
        return wanted

    def from_columns(
        self, catalog: Catalog, wanted: Sequence[int], is_sacc: bool = False
    ) -> list[NzTable]:
        if not 2 <= catalog.rows <= limits.NZ_ROWS or len(catalog.names) < 2:
            raise self._not_nz(f"it has {catalog.rows:,} rows of {len(catalog.names)} columns")
        stored = catalog.read(catalog.names)
        named = assign_roles(catalog.names).redshifts.values()
        names = [name for name in stored if name in named or not numbers_rows(name, stored[name])]
        if not names:
            raise self._not_nz("its columns only number the rows")
        for name in sorted(stored.keys() - names):
            log.info("%s: the column %r numbers the rows, and is left out.", self.path, name)
        roles = assign_roles(names)
        if not roles.redshifts:
            roles = assign_roles(names, self._read(catalog, names[:3]))
            log.info(
                "%s does not name its columns: taking %s as redshift.",
                self.path,
                ", ".join(roles.redshifts.values()),
            )
        if is_sacc:
            roles = Roles({"centre": "z"}, ["nz"], "density")
        if not roles.values:
            raise self._not_nz("it has no column beside the redshifts")
        # Among several bins, text keeps its place, so that their numbers are their columns'.
        if len(numeric := list(islice(filterfalse(catalog.is_text, roles.values), 2))) == 1:
            roles = replace(roles, values=numeric)
        numbers = {
            name: stored[name].astype(float)
            for name in roles.values
            if stored[name].dtype.kind in "iuf" and stored[name].ndim == 1
        }
        bins = self._without_total(roles.values, numbers)
        roles = replace(roles, values=self._in_order(bins, wanted))
        redshifts = self._read(catalog, list(roles.redshifts.values()))
        # A file of one bin may still be, say, a survey's bin 5.
        alone = len(roles.values) == 1 and len(wanted) == 1
        order = slice(None, None, -1 if np.diff(next(iter(redshifts.values())))[0] < 0 else 1)
        by_role = {role: redshifts[name][order] for role, name in roles.redshifts.items()}
        edges = self._edges(by_role)
        tables = []
        for number in (1,) if alone else self._bins(wanted, roles.values):
            name = roles.values[number - 1]
            values = self._read(catalog, [name])[name][order]
            meaning, stated = self.settings.nz_values or roles.meaning, _stated(catalog, name)
            if meaning == "nbar" and roles.volume and "area_deg2" in stated:
                # The survey's own volumes turn nbar back into counts, whatever its cosmology.
                values = values * self._read(catalog, [roles.volume])[roles.volume][order]
                meaning = "counts"
            if values.max() <= 0 or -values[values < 0].sum() > 0.1 * values.sum():
                raise self._not_nz(f"its column {name!r} is zero or largely negative")
            wording = Wording.of(" ; ".join([*catalog.remarks(), name, catalog.unit(name)]))
            if any(catalog.names.index(each) < catalog.names.index(name) for each in roles.errors):
                log.info("%s: bin %d is %r, since errors are no bins.", self.path, number, name)
            tables.append(NzTable(edges, values, meaning, stated, wording))
        return tables

    def _in_order(self, names: list[str], wanted: Sequence[int]) -> list[str]:
        """Return the bins' columns in the order of any numbers in their names."""
        numbers = numbers_in(names)
        # Without a header, the columns' names are their places in the file.
        if not numbers or re.fullmatch(r"col\d+", names[0]):
            return names
        found = [*numbers.values()]
        if found not in ([*range(first, len(names) + first)] for first in (0, 1)):
            # nz_bin = 2 is the second of bin2, bin3 and bin4, which few would expect.
            for number in wanted:
                if number in found and found.index(number) != number - 1:
                    raise InputError(
                        f"{self.path}: [{self.section}] nz_bin counts the columns "
                        f"{', '.join([*numbers][:12])} from 1, so {number} is not the one of that "
                        "name. Number the columns from 1 without a gap."
                    )
        return [*numbers]

    def _read(self, catalog: Catalog, names: Sequence[str]) -> dict[str, Array]:
        columns = {name: catalog.numbers(each, name) for name, each in catalog.read(names).items()}
        for name, values in columns.items():
            if not np.isfinite(values).all():
                row = np.flatnonzero(~np.isfinite(values))[0] + 1
                raise self._not_nz(f"row {row} of {name!r} is empty or not finite")
        return columns

    def _edges(self, columns: dict[str, Array]) -> Array:
        for z in columns.values():
            if np.any(np.diff(z) <= 0) or z[0] < -0.1 or z[-1] > 100:
                raise self._not_nz("its redshifts are not a rising grid, so it may be a catalogue")
        if {"lower", "upper"} <= set(columns):
            lower, upper = columns["lower"], columns["upper"]
            if np.all(np.abs(lower[1:] - upper[:-1]) < 0.05 * (upper - lower)[1:]):
                return np.append(lower, upper[-1]).clip(0)
            if np.any(lower[1:] - upper[:-1] > 0.05 * (upper - lower)[1:]):
                raise self._not_nz("its bins have gaps; add the missing rows with zeros")
            # Some files give overlapping bins; only their centres are usable.
            columns = {"centre": columns.get("centre", (lower + upper) / 2)}
        preferred = ["centre", "lower", "upper", "unknown"]
        role = next(each for each in preferred if each in columns)
        z = columns[role]
        if len(columns) == 1:
            role = self.settings.nz_z or role
        if role == "unknown":
            error = UnclearRedshifts(
                f"{self.path} does not say whether z is a bin's lower edge or its centre, which "
                f'differ by {(z[1] - z[0]) / 2:.2g}. Set [{self.section}] nz_z = "lower", or '
                '"centre", which also serves values that were sampled at each z.'
            )
            error.likely = "lower" if z[0] == 0 else "centre"
            raise error
        before, after = 2 * z[0] - z[1], 2 * z[-1] - z[-2]
        edges = {"lower": np.r_[z, after], "upper": np.r_[before, z]}
        return np.asarray(edges.get(role, midpoints(np.r_[before, z, after]))).clip(0)

    def _not_nz(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} is not a usable n(z): {reason}. Mend it, or give another file as "
            f"[{self.section}] nz."
        )


def _stated(catalog: Catalog, column: str) -> dict[str, float]:
    """Return the normalisation that a two-point header or an nbar table's comments give."""
    if isinstance(catalog, FitsCatalog) and (match := re.fullmatch(r"BIN(\d+)", column.upper())):
        keys = {"density_arcmin2": f"NGAL_{match[1]}", "sigma_e": f"SIG_E_{match[1]}"}
        texts = {name: catalog.hdu.header.text(key) for name, key in keys.items()}
        numbers = {name: text for name, text in texts.items() if re.fullmatch(_NUMBER, text)}
        return {name: float(text) for name, text in numbers.items() if float(text) > 0}
    if isinstance(catalog, TextCatalog):
        comments = "\n".join(catalog.remarks()).lower()
        # BOSS: "effective area (deg^2), ...: 6.8E+03 ..."; DESI: "effective area is 5.4e3 ...".
        for name in ("effective area", "area"):
            if match := re.search(rf"{name}(?: is|.*?:)\s*({_NUMBER})", comments):
                return {"area_deg2": float(match[1])} if float(match[1]) > 0 else {}
    return {}
