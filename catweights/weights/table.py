"""The weight table: galaxy weights against redshift, and its FITS file. It needs only numpy."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from catweights import migrations
from catweights.base import limits
from catweights.base.arrays import Array, bin_index, midpoints, on_edges
from catweights.base.files import PathLike, refuse_catalog
from catweights.base.messages import InputError
from catweights.base.parallel import Communicator, Workers
from catweights.base.records import Record
from catweights.probes import BY_NAME, Probe, Statistic
from catweights.tables.fits_tables import Archive, read_archive, write_archive

DRAWN_REDSHIFT = "Z_DRAWN"
"""The column of redshifts drawn from a table's lens n(z)."""
CURVE_POINTS = np.linspace(0, 1, 17)
"""Where a weight's curve is given, as shares of each slice's width."""
# So many rows, with their intermediate arrays, stay in the processor's cache.
_CHUNK = 1 << 16
# From so many rows on, threads share the work, in tasks of some chunks.
_MANY_ROWS, _CHUNKS_PER_TASK = 1 << 21, 8
_LOOKUP_CELLS = 1 << 14
# In redshift. It exceeds the rounding of any edge to float32.
_NEAR_A_KNOT = 1e-6

FORMAT = 5
_KIND = "weight table"
_ARRAYS = {"values": "GALAXY_WEIGHTS", "slopes": "SLOPES", "slice_weights": "SLICE_WEIGHTS"}
_OF_CELLS = ("nbar", "power", "scale", "clustering")
_SHORTENED = {"nonlinear": "NONLIN", "log_t_agn": "LOGTAGN"}
_SCALARS = ("parameter", "source", "column", "scale", "unused_slices", "shared_column")


@dataclass(frozen=True, eq=False)
class Local:
    """The factor scale / (1 + n P) on every column, with n from [lenses] local_nbar.

    Each array has a value for each cell in redshift.

    Attributes:
        formula: that key.
        edges: of the cells, (cells + 1,).
        nbar: the mean of n over the footprint, in h³/Mpc³.
        power: P, the galaxy power at the effective scale in (Mpc/h)³.
        scale: what keeps the weighted number of lenses in each cell as it was.
        clustering: the further factor on a clustering column that does the same for their pairs.
    """

    formula: str
    edges: Array
    nbar: Array
    power: Array
    scale: Array
    clustering: Array

    def _cells(self, z: Array) -> Array:
        return np.asarray(np.searchsorted(self.edges[1:-1], z, "right"))

    def factor(self, z: Array, nbar: Array, may_lack: bool = False) -> Array:
        """Return it for some rows. Outside the cells it is 1, whatever the density.

        A row without a density is refused, or with `may_lack` gets 0.
        """
        cells, is_inside = self._cells(z), (z >= self.edges[0]) & (z < self.edges[-1])
        is_used = is_inside & _is_density(nbar) if may_lack else is_inside
        require_densities(nbar[is_used], self.formula)
        factors = self.scale[cells] / (1 + np.where(is_used, nbar, 0) * self.power[cells])
        return np.asarray(np.where(is_used, factors, ~is_inside))

    def on_clustering(self, z: Array) -> Array:
        """Return the further factor on a clustering column."""
        return np.asarray(self.clustering[self._cells(z)])


def _is_density(nbar: Array) -> Array:
    return np.asarray((nbar > 0) & (nbar <= limits.NBAR))


def require_densities(nbar: Array, formula: str) -> None:
    """Refuse a value that no sample's density can have."""
    if (is_absurd := ~_is_density(nbar)).any():
        raise InputError(
            f"[lenses] local_nbar = {formula!r} is {nbar[is_absurd][0]:g} for a row within the "
            "slices, which is no density in h³/Mpc³. Mend that column or the key."
        )


def _unmasked(values: ArrayLike) -> Array:
    """Return an array with NaN for any masked value."""
    if hasattr(values, "mask"):
        return np.asarray(np.ma.filled(np.ma.asarray(values, float), np.nan))
    return np.asarray(values)


def bridged(values: Array, unused_slices: tuple[int, ...]) -> Array:
    """Return the values for a smooth curve, which an unused slice must not pull towards 0."""
    used = np.delete(np.arange(len(values)), np.array(unused_slices, int))
    return np.asarray(np.interp(np.arange(len(values)), used, values[used]))


@dataclass(frozen=True, eq=False)
class Weight:
    """One parameter's weight for one probe.

    Attributes:
        statistic: the one that it weights.
        source: the source bin's index for lensing, or None for clustering.
        column: the catalogue column's name.
        slice_weights: C⁻¹ ∂μ/∂θ of each slice, with C for one mode, (slices,).
        values: the galaxy weight at each slice's midpoint: ±√|w_gg| or w_gκ, of order one.
        slopes: its derivative in redshift there.
        scale: the recipe's w_gg is scale x value x |value|, and its w_gκ is scale x value.
        unused_slices: the indices of the slices in which it is 0 throughout.
        curve: if given, a smooth column runs straight through these values, (slices, CURVE_POINTS).
        shared_column: the catalogue column, if that serves every source bin. `column` then only
            names the weight.
    """

    parameter: str
    statistic: Statistic
    source: int | None
    column: str
    slice_weights: Array
    values: Array
    slopes: Array
    scale: float
    unused_slices: tuple[int, ...] = ()
    curve: Array | None = None
    shared_column: str = ""

    @property
    def catalog_column(self) -> str:
        """The column that holds it."""
        return self.shared_column or self.column

    @property
    def levels(self) -> Array:
        """Its values and those of any curve, whose range it never leaves."""
        return self.values if self.curve is None else np.append(self.values, self.curve)

    @property
    def probe(self) -> Probe:
        """Its statistic, with any source bin."""
        return Probe(self.statistic, self.source)

    @cached_property
    def sign_column(self) -> str | None:
        """The column that holds a changing sign, which a product of two weights would lose."""
        if self.statistic.lenses == 2 and np.any(self.levels < 0):
            return self.column.replace("WEIGHT_", "SIGN_", 1)
        return None

    @cached_property
    def signs(self) -> tuple[int, ...]:
        """The signs that the weight takes. Galaxies of each sign are counted as one sample."""
        return tuple(sign for sign in (1, -1) if np.any(sign * self.levels > 0))

    @property
    def name(self) -> str:
        """The measurement's name: w_theta, gamma_t, or one such as gamma_t_kids_s2."""
        stem = f"{self.statistic.column}_{self.parameter}"
        return self.statistic.name + self.column[len(stem) :].lower()


class _Polynomials:
    """Every weight of a table as a polynomial in each piece between one set of knots.

    Steps, cubics, curves and the zeros of unused slices all take this form, so a redshift is looked
    up once for all columns. A polynomial is a column of numbers: its origin z₀, and then its
    coefficients in z - z₀ from the highest power down. Those below and above the knots are 0.
    """

    def __init__(self, table: "WeightTable") -> None:
        self._edges = edges = table.z_edges
        points = edges[:-1, None] + np.outer(np.diff(edges), CURVE_POINTS[:-1])
        others = [*midpoints(edges), edges[-1], np.clip(table.z_min, edges[0], edges[-1])]
        self._knots = np.union1d(points, others)
        starts = self._knots[:-1]
        slices, self._by_weight = bin_index(edges, starts), []
        for weight in table.weights:
            if table.interpolation == "step":
                polynomials = np.array([edges[:-1], weight.values])
            elif weight.curve is None:
                polynomials = _cubics(weight, edges)
            else:
                polynomials = _lines(weight.curve, points, edges)
            # Each piece takes the polynomial whose origin is the nearest below it.
            pieces = polynomials[:, np.searchsorted(polynomials[0], starts, "right") - 1]
            pieces[:, np.isin(slices, weight.unused_slices) | (starts < table.z_min)] = 0
            self._by_weight.append(np.pad(pieces, [(0, 0), (1, 1)]))

        # An even grid gives the piece at once, but for its few cells near a knot, which hold -1.
        self._span = edges[0] - 0.01, edges[-1] + 0.01
        cells, self._cell = np.linspace(*self._span, _LOOKUP_CELLS, retstep=True)
        below = np.searchsorted(self._knots, cells - _NEAR_A_KNOT)
        above = np.searchsorted(self._knots, cells + self._cell + _NEAR_A_KNOT)
        self._lookup = np.where(below == above, below, -1)

    def __call__(self, redshifts: Array) -> list[Array]:
        """Return each weight at some redshifts (n,)."""
        low, high = self._span
        # Unlike clip, fmax also takes NaN to below the slices.
        z = np.fmin(np.fmax(redshifts.astype(float, copy=False), low), high)
        piece = self._lookup.take(((z - low) * (1 / self._cell)).astype(np.intp), mode="clip")
        near = np.flatnonzero(piece < 0)
        z[near] = on_edges(z[near], self._edges)
        piece[near] = np.searchsorted(self._knots, z[near], "right")
        weights = []
        for origin, highest, *lower in self._by_weight:
            offset, value = z - origin.take(piece, mode="clip"), highest.take(piece, mode="clip")
            for coefficient in lower:
                value *= offset
                value += coefficient.take(piece, mode="clip")
            weights.append(value)
        return weights


def _cubics(weight: Weight, edges: Array) -> Array:
    """Return Hermite's cubics between the slices' midpoints, which are flat beyond those."""
    values, centres = bridged(weight.values, weight.unused_slices), midpoints(edges)
    width, left, right = np.diff(centres), weight.slopes[:-1], weight.slopes[1:]
    secant = np.diff(values) / width
    cubics = np.zeros((5, len(values) + 1))
    cubics[0] = np.r_[edges[0], centres]
    cubics[1, 1:-1] = (left + right - 2 * secant) / width**2
    cubics[2, 1:-1] = (3 * secant - 2 * left - right) / width
    cubics[3, 1:-1] = left
    cubics[4] = np.r_[values[0], values]
    return cubics


def _lines(curve: Array, starts: Array, edges: Array) -> Array:
    """Return the straight lines through a curve, which start at some redshifts in each slice."""
    # A curve may jump at a slice's edge, which belongs to the slice above it.
    z = np.c_[starts, np.nextafter(edges[1:], 0)]
    return np.array([starts, np.diff(curve) / np.diff(z), curve[:, :-1]]).reshape(3, -1)


class LensKeys(TypedDict, total=False):
    """The keys of [lenses] that annotating reads. Files are named without their folders."""

    catalog: list[str] | None
    randoms: list[str] | None
    mask: str | None
    z: str
    random_z: str | None
    weight: str | None
    random_weight: str | None
    select: str | None
    random_select: str | None


@dataclass(frozen=True, eq=False)
class WeightTable:
    """A survey's weights as functions of redshift, from `compute_weights` or `read_weights`.

    Only `z_edges`, `columns`, `fingerprint` and `evaluate` are public.

    Attributes:
        z_edges: The slices' edges in redshift, (slices + 1,).
    """

    z_edges: Array
    weights: tuple[Weight, ...]
    interpolation: str
    provenance: Record
    """The settings, survey, versions and forecast that the weights came from."""
    z_min: float = 0.0
    """Every weight is 0 below this redshift, even within the first slice."""
    local: Local | None = None
    """If given, the columns also follow the density that is expected at each row."""

    @property
    def z_range(self) -> Array:
        """The redshifts between which the weights are not 0."""
        is_unused = [
            all(index in weight.unused_slices for weight in self.weights)
            for index in range(len(self.z_edges) - 1)
        ]
        return np.array([max(self.z_edges[np.argmin(is_unused)], self.z_min), self.z_edges[-1]])

    @property
    def columns(self) -> list[str]:
        """The names of the columns that annotating appends, in order."""
        pairs = ((weight.catalog_column, weight.sign_column) for weight in self.weights)
        return list(dict.fromkeys(name for pair in pairs for name in pair if name))

    @property
    def ell(self) -> float:
        """The effective multipole."""
        return float(self.provenance["ell"])

    @property
    def recipe(self) -> str:
        """How slice weights became galaxy weights."""
        return str(self.provenance["settings"]["recipe"])

    @property
    def probes(self) -> str:
        """Whether the probes were weighted jointly or separately."""
        return str(self.provenance["settings"]["probes"])

    @property
    def lens_keys(self) -> LensKeys:
        """The section [lenses] of the config that the table was made from."""
        keys: LensKeys = self.provenance["inputs"].get("config", {}).get("lenses", {})
        return keys

    @property
    def invented(self) -> list[str]:
        """The keys whose placeholder values the table was made from."""
        entries = self.provenance["inputs"].get("placeholders", ())
        return [entry.split()[1] for entry in entries]

    @cached_property
    def fingerprint(self) -> str:
        """Sixteen hexadecimal digits that differ between tables with different columns."""
        numbers = [self.z_edges, *(np.r_[w.levels, w.slopes, w.scale] for w in self.weights)]
        # Nine digits, so that rounding on another machine does not make another table.
        digits = [f"{number:.8e}" for number in np.concatenate(numbers)]
        digits += [str(w.unused_slices) for w in self.weights if w.unused_slices]
        digits += [str(self.z_min)] * bool(self.z_min)
        if local := self.local:
            digits += [
                f"{value:.8e}" for value in np.r_[local.power, local.scale, local.clustering]
            ]
        text = " ".join([self.interpolation, *self.columns, *digits])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def evaluate(self, z: ArrayLike, local_nbar: ArrayLike | None = None) -> dict[str, Array]:
        """Return the catalogue columns at some redshifts.

        Args:
            z: Redshifts of any shape. One that is masked, NaN or outside the slices gets weight 0.
            local_nbar: The density that is expected at each row, in h³/Mpc³. Give it if and only
                if the table was made with ``[lenses] local_nbar``.

        Returns:
            Each column's name, with its float64 values in the shape of `z`. They have no unit.

        Example:
            >>> columns = catweights.read_weights("run/weights.fits").evaluate([0.1, 0.45])
            >>> columns["WEIGHT_GK_SIGMA8"] > 0
            array([False,  True])
        """
        if (self.local is None) != (local_nbar is None):
            raise InputError(
                f"These weights follow [lenses] local_nbar = {self.local.formula!r}. Give those "
                "values as local_nbar."
                if self.local
                else "These weights were made without [lenses] local_nbar. Leave local_nbar out."
            )
        redshifts, factor = _unmasked(z), None
        if self.local and local_nbar is not None:
            redshifts = on_edges(redshifts, self.z_edges[[0, -1]])
            factor = self._local_factor(self.local, redshifts, _unmasked(local_nbar)).reshape(-1)
        flat = redshifts.reshape(-1)
        columns = {name: np.empty(flat.size) for name in self.columns}

        def fill(starts: range) -> None:
            for start in starts:
                rows = slice(start, start + _CHUNK)
                signed = self.counted(flat[rows])
                if factor is not None:
                    signed = [values * factor[rows] for values in signed]
                self._fill({name: column[rows] for name, column in columns.items()}, signed)

        chunks = range(0, flat.size, _CHUNK)
        shares = (chunks[n : n + _CHUNKS_PER_TASK] for n in range(0, len(chunks), _CHUNKS_PER_TASK))
        workers = Workers.of(Communicator(), None) if flat.size > _MANY_ROWS else Workers()
        list(workers.results(partial(fill, share) for share in shares))
        return {name: column.reshape(redshifts.shape) for name, column in columns.items()}

    def _local_factor(self, local: Local, z: Array, nbar: Array) -> Array:
        if nbar.shape not in ((), z.shape):
            raise InputError("local_nbar needs one value for each redshift.")
        # Rows that a selection leaves out need no density. Reading checks the others'.
        lenses = self.lens_keys
        may_lack = bool(lenses.get("select") or lenses.get("random_select"))
        return local.factor(z, np.broadcast_to(nbar, z.shape), may_lack)

    def _fill(self, columns: dict[str, Array], signed: list[Array]) -> None:
        """Write the signed weights into the catalogue's columns."""
        written = set()
        for weight, values in zip(self.weights, signed, strict=True):
            if sign_column := weight.sign_column:
                np.sign(values, out=columns[sign_column])
            # Rounding in a curve that touches zero must not give a negative weight either.
            if sign_column or -1 not in weight.signs:
                np.abs(values, out=values)
            # Source bins that share a column differ only in the slices that they leave out.
            name = weight.catalog_column
            np.copyto(columns[name], values, where=values != 0 if name in written else True)
            written.add(name)

    def counted(self, z: Array) -> list[Array]:
        """Return each signed weight of galaxies whose survey weight holds any local factor."""
        if not self.local:
            return self.signed(z)
        further = self.local.on_clustering(z)
        pairs = zip(self.weights, self.signed(z), strict=True)
        return [values * further if w.source is None else values for w, values in pairs]

    def signed(self, z: Array) -> list[Array]:
        """Return each weight at these redshifts, with the sign of w_gg on its root."""
        return [values.reshape(np.shape(z)) for values in self._polynomials(np.ravel(z))]

    def at_nodes(self, z: Array) -> list[tuple[Array, Probe]]:
        """Return each signed weight at a projection's nodes, with its probe."""
        return list(zip(self.signed(z), [weight.probe for weight in self.weights], strict=True))

    @cached_property
    def _polynomials(self) -> _Polynomials:
        return _Polynomials(self)

    def lens_redshifts(self, quantiles: Array) -> Array:
        """Return the redshifts at these quantiles of the lens n(z) that the table was made for."""
        nz = self.provenance["survey"]["lenses_per_sr"]
        below = np.cumsum([0, *nz["counts"]])
        return np.asarray(np.interp(quantiles * below[-1], below, nz["edges"]))


def write_weights(table: WeightTable, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a weight table as FITS, with a record of everything that it was made from.

    Args:
        table: The weight table.
        path: The file to write.
        overwrite: Whether to replace that file.

    Returns:
        Nothing.

    Example:
        >>> catweights.write_weights(catweights.compute_weights("survey.toml"), "weights.fits")
    """
    if overwrite:
        refuse_catalog(Path(path), unless=b"CATWKIND= 'weight table'")
    edges = {"Z_LOW": table.z_edges[:-1], "Z_HIGH": table.z_edges[1:]}
    tables = {
        name: edges | {weight.column: getattr(weight, field) for weight in table.weights}
        for field, name in _ARRAYS.items()
    }
    if local := table.local:
        cells = {"Z_LOW": local.edges[:-1], "Z_HIGH": local.edges[1:]}
        tables["LOCAL"] = cells | {name.upper(): getattr(local, name) for name in _OF_CELLS}
    record = {
        "local_nbar": table.local and table.local.formula,
        "interpolation": table.interpolation,
        "z_min": table.z_min,
        "weights": [
            {key: getattr(weight, key) for key in _SCALARS}
            | {
                "statistic": weight.statistic.name,
                "curve": None if weight.curve is None else weight.curve.tolist(),
            }
            for weight in table.weights
        ],
        "provenance": table.provenance,
    }
    versions = table.provenance["versions"]
    cosmology = table.provenance["survey"]["cosmology"]
    cards = {
        "CATWID": (table.fingerprint, "fingerprint, repeated in annotated catalogues"),
        "CATWVER": versions["catweights"],
        "CAMBVER": versions["camb"],
        "ELL": (table.ell, "effective multipole"),
        "RECIPE": table.recipe,
        "PROBES": table.probes,
        "INTERP": table.interpolation,
        **{_SHORTENED.get(key, key.upper()): value for key, value in cosmology.items()},
    }
    write_archive(path, Archive(record, tables, {}), _KIND, FORMAT, cards, overwrite=overwrite)


def read_weights(path: PathLike) -> WeightTable:
    """Read a weight table that this or any earlier version wrote.

    Args:
        path: The FITS file.

    Returns:
        The `WeightTable`.

    Example:
        >>> catweights.read_weights("run/weights.fits").z_edges
        array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
    """
    archive = read_archive(path, _KIND, FORMAT, "catweights weights")
    try:
        record, tables = archive.record, archive.tables
        migrations.upgrade_table(record)
        weights = []
        for entry in record["weights"]:
            entry |= {key: tables[name][entry["column"]] for key, name in _ARRAYS.items()}
            entry |= {
                "statistic": BY_NAME[entry["statistic"]],
                "curve": np.array(entry["curve"]) if entry.get("curve") else None,
                "unused_slices": tuple(entry["unused_slices"]),
            }
            weights.append(Weight(**entry))
        slices, local = tables[_ARRAYS["values"]], None
        z_edges = np.append(slices["Z_LOW"], slices["Z_HIGH"][-1])
        if formula := record.get("local_nbar"):
            cells = tables["LOCAL"]
            edges = np.append(cells["Z_LOW"], cells["Z_HIGH"][-1])
            local = Local(formula, edges, *(cells[name.upper()] for name in _OF_CELLS))
    except KeyError as error:
        raise InputError(
            f"{path} lacks {error}. Make it again with `catweights weights`."
        ) from None
    interpolation, z_min = record["interpolation"], record.get("z_min", 0.0)
    return WeightTable(z_edges, tuple(weights), interpolation, record["provenance"], z_min, local)


def as_table(weights: WeightTable | PathLike) -> WeightTable:
    """Return a table given as itself or as its file."""
    return weights if isinstance(weights, WeightTable) else read_weights(weights)
