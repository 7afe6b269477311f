"""The lens and random samples of a config, and their tally in redshift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catweights.base.arrays import Array, bin_index, midpoints, subdivide
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.streams import stream
from catweights.config.samples import LensSettings
from catweights.survey.digest import Digest
from catweights.survey.footprint import Footprint
from catweights.survey.samples import Rows, Sample
from catweights.tables.catalog import Catalog
from catweights.tables.expressions import column_names, first_column, has_columns
from catweights.tables.formats import open_catalog
from catweights.theory.distributions import Distribution
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

_HISTOGRAM_BIN = 0.01


def lens_sample(
    settings: LensSettings, inputs: list[Any], marker: str | None = None, z_min: float = 0.0
) -> Sample:
    """Return the lenses inside the slices. `marker` is a column that only their table has."""

    def wanted(rows: Rows) -> Array:
        return np.asarray(
            (rows["z"] >= max(settings.z_edges[0], z_min)) & (rows["z"] < settings.z_edges[-1])
        )

    values = {"z": settings.z}
    values |= {"region": settings.region} if settings.region else {}
    values |= {"local_nbar": settings.local_nbar} if settings.local_nbar else {}
    marker = marker or first_column(settings.z)
    return Sample("[lenses]", "", inputs, settings, marker, values, wanted, settings.z_edges)


def histogram_of(
    settings: LensSettings, inputs: list[Any], edges: Array, marker: str | None
) -> Distribution:
    """Return the lenses' survey weight between any edges, which may lie beyond the slices."""
    wider = settings.model_copy(update={"z_edges": tuple(edges[[0, -1]])})
    counts = np.zeros(len(edges) - 1)
    for rows in lens_sample(wider, inputs, marker).blocks():
        counts += np.bincount(bin_index(edges, rows["z"]), rows["weight"], len(counts))
    return Distribution(edges, counts)


def random_sample(
    settings: LensSettings, inputs: list[Any], marker: str | None, z_min: float
) -> Sample:
    """Return the randoms inside the slices, or all of them if they have no redshifts."""
    if settings.mask:
        drawn = {"random_ra": "RA", "random_dec": "DEC", "units": "degrees"}
        settings = settings.model_copy(update=drawn)
    ra = settings.random_ra or settings.ra
    z_names: dict[str | None, str] = {}
    selections = set()
    for source in inputs:
        with open_catalog(source, settings.random_hdu, marker or ra) as catalog:
            z_names[_redshift_column(catalog, settings)] = catalog.label
            selections.add(settings.random_select or _inherited_selection(catalog, settings))
    if None in z_names and len(z_names) > 1:
        raise InputError(
            f"{z_names[None]} has no redshifts, but other files in [lenses] randoms have. Draw its "
            "own with `catweights weights` and `catweights annotate --draw-z`, and list the output "
            "in its place."
        )
    if len(z_names) > 1:
        # A file with drawn redshifts stands in for any other name.
        z_names.pop(DRAWN_REDSHIFT, None)
    if len(z_names) > 1 or len(selections) > 1:
        raise InputError(
            "The files in [lenses] randoms do not all have the same redshift and selection "
            "columns. Give files of one form, or name the columns with random_z and random_select."
        )
    own = {
        "hdu": settings.random_hdu,
        "ra": ra,
        "dec": settings.random_dec or settings.dec,
        "weight": settings.random_weight,
        "select": selections.pop(),
    }
    sample = replace(
        lens_sample(settings, inputs, None, z_min),
        prefix="random_",
        settings=settings.model_copy(update=own),
    )
    values = {"region": settings.random_region or settings.region} if settings.region else {}
    if settings.local_nbar:
        if None in z_names:
            raise InputError(
                f"{z_names[None]} has no redshifts, so it has no density for [lenses] local_nbar "
                "to give. Use randoms with both, or remove that key."
            )
        values["local_nbar"] = settings.local_nbar
    if z := next(iter(z_names)):
        return replace(sample, marker=marker or first_column(z), values={"z": z} | values)
    return replace(
        sample,
        marker=marker or ra,
        values=values,
        wanted=lambda rows: np.ones(len(rows["ra"]), bool),
    )


@dataclass(frozen=True, kw_only=True)
class DrawnSample(Sample):
    """Randoms that are given redshifts as they are read: those that `run` gives one whole file."""

    table: WeightTable
    seed: int

    def blocks(self) -> Iterator[Rows]:
        generator = stream("drawn redshifts", self.seed)
        for rows in super().blocks():
            yield rows | {"z": self.table.lens_redshifts(generator.random(len(rows["ra"])))}


def _redshift_column(catalog: Catalog, settings: LensSettings) -> str | None:
    """Return the formula for some randoms' redshifts, or None if they are to be drawn."""
    if settings.random_z and settings.random_z != DRAWN_REDSHIFT:
        return settings.random_z
    names = [DRAWN_REDSHIFT] if settings.random_z else [settings.z, "Z", DRAWN_REDSHIFT]
    return next((name for name in names if has_columns(catalog, name)), None)


def _inherited_selection(catalog: Catalog, settings: LensSettings) -> str | None:
    """Return the lenses' selection if it applies: a cut on position must reach the randoms."""
    if settings.select is None:
        return None
    names = [settings.select] if catalog.has(settings.select) else column_names(settings.select)
    if missing := [name for name in names if not catalog.has(name)]:
        raise InputError(
            f"{catalog.label} has no column {missing[0]!r}, which [lenses] select needs. If that "
            "cut changes the footprint, set [lenses] random_select to match. If it does not, set "
            'random_select = "1".'
        )
    log.info("[lenses] select applies to the randoms too; random_select sets another.")
    return settings.select


class Census:
    """The footprint and the survey-weighted n(z) of lenses or randoms, gathered block by block."""

    def __init__(self, sample: Sample, z_edges: tuple[float, ...], threads: int) -> None:
        """Read a whole sample, and refuse it if a slice is empty."""
        self._z_edges = np.array(z_edges)
        self._fine = subdivide(self._z_edges, _HISTOGRAM_BIN)
        self._sums = np.zeros((2, len(self._fine) - 1))
        self.footprint = Footprint(
            also=["weight", *sample.values], threads=threads, label=sample.label
        )
        self.digest = Digest()
        for rows in sample.blocks():
            self.footprint.add(rows)
            self.digest.add(rows)
            if "z" in rows:
                index = bin_index(self._fine, rows["z"])
                for power, sums in enumerate(self._sums, 1):
                    sums += np.bincount(index, rows["weight"] ** power, len(sums))
        self._require_galaxies(sample)

    @property
    def nz(self) -> Distribution:
        """The sum of the survey weights against redshift."""
        return Distribution(self._fine, self._sums[0])

    @property
    def inverse_counts(self) -> Array:
        """Σw² / (Σw)² of each slice, which is 1 / N for equal weights."""
        total, squares = self._by_slice()
        return np.asarray(squares / total**2)

    @property
    def effective_number(self) -> float:
        """(Σw)² / Σw² of all the slices."""
        return float(self._sums[0].sum() ** 2 / self._sums[1].sum())

    def _by_slice(self) -> list[Array]:
        index = bin_index(self._z_edges, midpoints(self._fine))
        return [np.bincount(index, sums) for sums in self._sums]

    def _require_galaxies(self, sample: Sample) -> None:
        if "z" not in sample.values:
            if not self.footprint.rows:
                raise InputError(f"{sample.label} has no usable rows. Check [lenses] randoms.")
            return
        for index in np.flatnonzero(self._by_slice()[0] == 0):
            low, high = self._z_edges[index : index + 2]
            raise InputError(
                f"{sample.label}: the slice {low:g} ≤ z < {high:g} is empty. Change [lenses] "
                f"z_edges, or check that {sample.values['z']!r} is the redshift."
            )
