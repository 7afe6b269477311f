"""A finished set of pair sums, with what was learnt while counting them, and its FITS file.

In the file, the sums are images with these axes, in numpy's order. A subsample is the galaxies for
which one weight has one sign. "Border" has the pairs within a patch, then those across its border.

    WIDE_PAIRS     DD, DR, RR; border; patch; clustering subsample; 1; 1; bin
    SLICE_PAIRS    DD, DR, RR; border; patch; unweighted, then each of those; slice; slice; bin
    SHEARSn        lenses, randoms; border; patch; slices, then subsamples; Σγ_t, Σγ_×, Σweight; bin
    SLICE_TOTALS   lenses, randoms; Σw, Σwz; patch; unweighted, then each subsample; slice
    COLUMN_TOTALS  lenses, randoms; patch; subsample

For w_p, the pairs' last axis runs over the bins in π and in R, with R varying fastest. For ΔΣ, the
shear sums are Σww'⟨1/Σ_c⟩e and Σww'⟨1/Σ_c⟩².
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from catweights import migrations
from catweights.base.arrays import Array, ratio
from catweights.base.cache import cache_key
from catweights.base.files import PathLike
from catweights.base.messages import InputError
from catweights.base.records import from_record, to_record
from catweights.config.blinding import Blinding
from catweights.config.sections import RESOURCE_KEYS
from catweights.config.values import MeasureChoices
from catweights.health.findings import HealthFinding
from catweights.health.positions import SkyMaps
from catweights.health.shapes import Conventions
from catweights.probes import Probe
from catweights.results import Counting, PairCounting
from catweights.survey.lenses import Region
from catweights.survey.shapes import Calibration
from catweights.tables.fits_tables import Archive, read_archive, write_archive
from catweights.theory.distributions import Distribution
from catweights.theory.survey import Sky, Survey
from catweights.weights.table import Weight, WeightTable


@dataclass(frozen=True)
class Subsample:
    """The galaxies where the table's index-th weight has one sign."""

    index: int
    weight: Weight = field(compare=False)
    sign: int

    def part(self, signed: Array) -> Array:
        """Return this subsample's non-negative weights, from the signed ones."""
        return np.asarray(np.maximum(self.sign * signed, 0))


def subsamples_of(table: WeightTable) -> list[Subsample]:
    """Return every subsample of a table, those for clustering first."""
    subsamples = [
        Subsample(index, weight, sign)
        for index, weight in enumerate(table.weights)
        for sign in weight.signs
    ]
    return sorted(subsamples, key=lambda subsample: -subsample.weight.statistic.lenses)


def is_within_slices(table: WeightTable, survey: Survey) -> bool:
    """Return whether the pairs between slices are left out, as they are to measure b(z) alone.

    A slice's own pairs are a small part of all. But its w_p also has those across its edges, and
    stepped columns will ask the cache for the whole count.
    """
    return not (table.weights or survey.has_pi or table.interpolation == "step")


def of_source(subsamples: Iterable[Subsample], source: int | None) -> list[Subsample]:
    """Return the subsamples for one source bin's lensing, or with None those for clustering."""
    return [subsample for subsample in subsamples if subsample.weight.source == source]


Role = Literal["lenses", "randoms"]
LENSES_AND_RANDOMS: tuple[Role, Role] = ("lenses", "randoms")
Weighting = Subsample | None
"""A subsample's redshift weights, or none."""


@dataclass(frozen=True)
class ByPatch:
    """Sums over the pairs within each patch and across its border, each (patches, ...).

    That is all a jackknife needs. A pair across a border is counted by both its patches.
    """

    within: Array
    across: Array

    @property
    def total(self) -> Array:
        """The sums over the whole survey."""
        return np.asarray(self.within.sum(axis=0) + self.across.sum(axis=0) / 2)

    def stacked(self) -> Array:
        """Return a copy of both, as (2, patches, ...). `ByPatch(*stacked)` gives them back."""
        return np.array([self.within, self.across])

    def map(self, linear: Callable[[Array], Array]) -> "ByPatch":
        """Apply a linear function that keeps the patch axis."""
        return ByPatch(linear(self.within), linear(self.across))

    def times(self, factor: float) -> "ByPatch":
        """Return the sums times a factor."""
        return self.map(lambda sums: factor * sums)

    def split(self) -> list["ByPatch"]:
        """Return one for each entry of the axis that follows the patches."""
        parts = zip(self.within.swapaxes(0, 1), self.across.swapaxes(0, 1), strict=True)
        return [ByPatch(within, across) for within, across in parts]


@dataclass(frozen=True)
class Pairs:
    """The weight of ordered pairs, each (groups, groups, bins). A group is a slice, or all."""

    dd: ByPatch
    dr: ByPatch
    rr: ByPatch

    def map(self, linear: Callable[[Array], Array]) -> "Pairs":
        """Apply a linear function to each."""
        return Pairs(self.dd.map(linear), self.dr.map(linear), self.rr.map(linear))

    def merged(self) -> "Pairs":
        """Return the pairs of one group that holds all of these."""
        return self.map(lambda sums: sums.sum(axis=(-2, -3), keepdims=True))

    def weighted(self, factors: Array) -> "Pairs":
        """Return the pairs if each group's galaxies were weighted by a factor: (groups,)."""
        return self.map(lambda sums: sums * np.outer(factors, factors)[..., None])


@dataclass(frozen=True)
class Shears:
    """Σww'γ_t, Σww'γ_× and Σww' over lens-source pairs, each (groups, bins)."""

    tangential: ByPatch
    cross: ByPatch
    weight: ByPatch


@dataclass(frozen=True)
class ClusteringSums:
    """The wide bin, weighted by the files' columns, and the slices, weighted by the table."""

    wide: dict[Subsample, Pairs]
    slices: dict[Weighting, Pairs]


@dataclass(frozen=True)
class ShearSums:
    """One source bin around lenses or randoms: the weighted wide bin, and the unweighted slices."""

    wide: dict[Subsample, Shears]
    slices: Shears

    @classmethod
    def of(cls, sums: Array, subsamples: Sequence[Subsample]) -> "ShearSums":
        """Take them from (2, patches, 3, samples, bins): the slices, then these subsamples."""
        ends = np.arange(sums.shape[3] - len(subsamples), sums.shape[3])
        slices, *wide = (Shears(*ByPatch(*part).split()) for part in np.split(sums, ends, axis=3))
        return cls(dict(zip(subsamples, wide, strict=True)), slices)

    def stacked(self) -> Array:
        """Invert `of`."""
        samples = [
            np.stack(
                [sums.stacked() for sums in (part.tangential, part.cross, part.weight)], axis=2
            )
            for part in (self.slices, *self.wide.values())
        ]
        return np.concatenate(samples, axis=3)


@dataclass(frozen=True)
class Totals:
    """The lenses' or the randoms' sums of the survey weight w times a redshift weight u.

    Attributes:
        by_table, redshifts: Σwu and Σwuz with u from the table, each (patches, slices).
        by_column: Σwu with u from the files' columns, each (patches,).
    """

    by_table: dict[Weighting, Array]
    redshifts: dict[Weighting, Array]
    by_column: dict[Subsample, Array]

    @property
    def by_slice(self) -> Array:
        """Σw in each slice."""
        return np.asarray(self.by_table[None].sum(axis=0))

    def means(self, subsample: Subsample) -> Array:
        """Return the table's mean weight in each slice, at the scale of the files' column."""
        mean = self.by_table[subsample].sum(axis=0) / self.by_slice
        return np.asarray(mean * self.scale_of(subsample))

    def scale_of(self, subsample: Subsample) -> float:
        """Return the factor between the files' column and the table's weight."""
        return float(ratio(self.by_column[subsample].sum(), self.by_table[subsample].sum()))


@dataclass(frozen=True)
class Sums:
    """Everything that was counted. `lensing` has one entry for each source bin."""

    clustering: ClusteringSums
    lensing: tuple[dict[Role, ShearSums], ...]
    totals: dict[Role, Totals]

    def of_patches(self, patches: Sequence[int]) -> "Sums":
        """Return the sums of some patches. A pair across their outer border counts half."""
        return cast(Sums, _of_patches(self, list(patches)))


def _of_patches(content: Any, patches: list[int]) -> Any:
    if isinstance(content, np.ndarray):
        return content[patches]
    if isinstance(content, dict):
        return {key: _of_patches(part, patches) for key, part in content.items()}
    if isinstance(content, tuple):
        return tuple(_of_patches(part, patches) for part in content)
    return type(content)(**_of_patches(vars(content), patches))


@dataclass(frozen=True)
class SampleTotals:
    """The lenses or randoms that were counted.

    Attributes:
        wrong_rows: for each weight, the rows whose column is not the table's.
        inverse_counts: Σw² / (Σw)² of each slice.
    """

    rows: int
    wrong_rows: list[int]
    inverse_counts: Array


@dataclass(frozen=True)
class FileContent:
    """The CRC-32 of each of an input's files, and of each value that was read from its rows."""

    files: tuple[int, ...] = ()
    values: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Metadata:
    """What was learnt about the catalogues while they were counted.

    Attributes:
        area: that the randoms cover, in steradians.
        survey: as the config described it, which gives the model for the data.
        centres: of the patches, as unit vectors.
        counting: how exactly each lensing term was counted, for each source bin.
        pair_counting: and the random pairs.
        contents: what each of the config's inputs held.
        source_overlaps: the share that each two source bins both cover, (bins, bins).
        conventions: for each source bin with too little signal, what the others would give.
        is_masked: whether those amplitudes carry offsets that only the blinding key takes off.
        pi_edges: of w_p's bins along the line of sight, in Mpc/h from 0, if it was measured.
        copied_redshifts: whether the randoms of a w_p take the lenses' own redshifts.
        blinding: if whatever is made from these sums must carry a hidden shift.
        measured_bias: whether the survey's b(z) came from these lenses' own clustering.
        sky: how uneven the survey-weighted density is, if it is.
        files: the "lens", "random" and "source" files that the config named.
        annotated_crc: of each annotated file in the run's folder.
    """

    settings: MeasureChoices
    lens_nz: Distribution
    lenses: SampleTotals
    randoms: SampleTotals
    area: float = field(metadata={"alias": "area_sr"})
    survey: Survey
    sources: tuple[Calibration, ...] = ()
    warnings: tuple[str, ...] = ()
    files: dict[str, list[str]] = field(default_factory=dict)
    simulated: bool = False
    annotated_crc: dict[str, int] = field(default_factory=dict)
    centres: Array | None = None
    placeholders: tuple[str, ...] = ()
    health: tuple[HealthFinding, ...] = ()
    maps: SkyMaps | None = None
    counting: tuple[Counting, ...] = ()
    contents: dict[str, FileContent] = field(default_factory=dict)
    regions: tuple[Region, ...] = ()
    conventions: tuple[Conventions | None, ...] = ()
    source_overlaps: Array = field(default_factory=lambda: np.zeros((0, 0)))
    pi_edges: Array | None = None
    copied_redshifts: bool = False
    blinding: Blinding | None = None
    measured_bias: bool = False
    is_masked: bool = False
    sky: Sky | None = None
    pair_counting: PairCounting | None = None

    def masked(self, is_masked: bool) -> "Metadata":
        """Return it with the amplitudes of a blinded run hidden, or as they were found."""
        if not self.blinding or is_masked == self.is_masked:
            return self
        offset, sign = self.blinding.offset, 1 if is_masked else -1

        def shifted(source: int, found: Conventions) -> Conventions:
            return {
                change: (amplitude + sign * offset(f"{source} {change}"), error)
                for change, (amplitude, error) in found.items()
            }

        conventions = (found and shifted(n, found) for n, found in enumerate(self.conventions))
        return replace(self, conventions=tuple(conventions), is_masked=is_masked)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Pair sums by jackknife patch, from which every estimate follows without counting again.

    Pass it to `check_measurement`, `fit` or `export`.
    """

    table: WeightTable
    sums: Sums
    metadata: Metadata

    @property
    def settings(self) -> MeasureChoices:
        """The settings that it was counted with."""
        return self.metadata.settings

    @property
    def survey(self) -> Survey:
        """The survey in its fiducial model."""
        return self.metadata.survey

    def opened(self) -> "Measurement":
        """Return the same sums, to be analysed with no hidden shift."""
        return replace(self, metadata=replace(self.metadata, blinding=None))

    def measuring(self, parameters: Collection[str]) -> "Measurement":
        """Return the same sums, for a model without the default priors of some parameters."""
        survey = self.survey.measuring(parameters)
        return replace(self, metadata=replace(self.metadata, survey=survey))

    @cached_property
    def identity(self) -> str:
        """Sixteen hexadecimal digits that differ between measurements of other data or models."""
        metadata = self.metadata
        settings = self.settings.model_dump(exclude={*RESOURCE_KEYS, "patch_centres"})
        values = {name: content.values for name, content in metadata.contents.items()}
        totals = [sums.by_table[None].sum().round(6) for sums in self.sums.totals.values()]
        centres = None if metadata.centres is None else metadata.centres.round(9).tolist()
        made_from = [
            self.table.fingerprint,
            settings,
            values,
            metadata.placeholders,
            centres,
            totals,
        ]
        made_from += [[region.name for region in metadata.regions]] if metadata.regions else []
        made_from += [metadata.blinding.tag] if metadata.blinding else []
        survey = to_record(self.survey)
        return cache_key(made_from, survey, [*map(to_record, metadata.sources)])[:16]

    @property
    def edges(self) -> Array:
        """The edges of the bins: in Mpc/h for projected statistics, and else in arcminutes."""
        return self.settings.edges

    @property
    def patches(self) -> int:
        """The number of patches that hold randoms."""
        return int(np.count_nonzero(self.sums.totals["randoms"].by_table[None].sum(axis=1)))

    @property
    def source_bins(self) -> int:
        """The number of source bins measured, which is 0 without shapes."""
        return len(self.metadata.sources)

    @property
    def probes(self) -> list[Probe]:
        """The probes that were measured."""
        return self.survey.probes[: 1 + self.source_bins]

    @property
    def weights(self) -> list[Weight]:
        """The table's weights that were measured: none that is all zero, or lacks shapes."""
        probes = self.probes
        return [weight for weight in self.table.weights if weight.signs and weight.probe in probes]


FORMAT = 5
_KIND = "measurement"


def write_measurement(measurement: Measurement, path: PathLike) -> None:
    """Write the sums and their record."""
    cards = {"CATWID": (measurement.table.fingerprint, "fingerprint of the weight table")}
    record = {**to_record(measurement.metadata), "fingerprint": measurement.table.fingerprint}
    archive = Archive(record, {}, to_images(measurement.sums))
    write_archive(path, archive, _KIND, FORMAT, cards, overwrite=True)


def read_measurement(path: PathLike, table: WeightTable) -> Measurement:
    """Read the sums that were measured with this weight table."""
    archive = read_archive(path, _KIND, FORMAT, "catweights measure")
    if archive.record["fingerprint"] != table.fingerprint:
        raise InputError(
            f"{path} was measured with another weight table than the one beside it. "
            "Run `catweights measure` again."
        )
    migrations.upgrade_measurement(archive.record, table.provenance["survey"])
    metadata = from_record(Metadata, archive.record)
    sums = _from_images(archive.images, subsamples_of(table), len(metadata.sources))
    return Measurement(table, sums, metadata)


def to_images(sums: Sums) -> dict[str, Array]:
    """Return each image by its HDU's name. The module's docstring gives their axes."""
    wide = sums.clustering.wide
    images = {"WIDE_PAIRS": _pair_image(wide.values())} if wide else {}
    images["SLICE_PAIRS"] = _pair_image(sums.clustering.slices.values())
    for number, around in enumerate(sums.lensing, 1):
        by_role = [around[role].stacked().swapaxes(2, 3) for role in LENSES_AND_RANDOMS]
        images[f"SHEARS{number}"] = np.array(by_role)
    by_slice, by_column = [], []
    for role in LENSES_AND_RANDOMS:
        totals = sums.totals[role]
        by_slice.append([list(totals.by_table.values()), list(totals.redshifts.values())])
        by_column.append(list(totals.by_column.values()))
    images["SLICE_TOTALS"] = np.swapaxes(by_slice, 2, 3)
    images["COLUMN_TOTALS"] = np.swapaxes(by_column, 1, 2)
    return images


def _from_images(
    images: dict[str, Array], subsamples: Sequence[Subsample], source_bins: int
) -> Sums:
    """Invert `to_images`, for the subsamples of the weight table."""
    weightings: list[Weighting] = [None, *subsamples]
    clustered = of_source(subsamples, None)
    clustering = ClusteringSums(
        dict(zip(clustered, _pairs_in(images["WIDE_PAIRS"]) if clustered else [], strict=True)),
        dict(zip([None, *clustered], _pairs_in(images["SLICE_PAIRS"]), strict=True)),
    )
    lensing = tuple(
        {
            role: ShearSums.of(image.swapaxes(2, 3), of_source(subsamples, source))
            for role, image in zip(LENSES_AND_RANDOMS, images[f"SHEARS{source + 1}"], strict=True)
        }
        for source in range(source_bins)
    )
    totals = {}
    for index, role in enumerate(LENSES_AND_RANDOMS):
        weights, redshifts = images["SLICE_TOTALS"][index].swapaxes(1, 2)
        totals[role] = Totals(
            dict(zip(weightings, weights, strict=True)),
            dict(zip(weightings, redshifts, strict=True)),
            dict(zip(subsamples, images["COLUMN_TOTALS"][index].T, strict=True)),
        )
    return Sums(clustering, lensing, totals)


def _pair_image(weightings: Iterable[Pairs]) -> Array:
    terms = [[pairs.dd.stacked(), pairs.dr.stacked(), pairs.rr.stacked()] for pairs in weightings]
    return np.stack(terms, axis=3)


def _pairs_in(image: Array) -> list[Pairs]:
    dd, dr, rr = (ByPatch(*term).split() for term in image)
    return list(map(Pairs, dd, dr, rr))
