"""A finished set of pair sums, with what was learnt while counting them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from catweights.base.arrays import Array
from catweights.base.cache import cache_key
from catweights.base.records import to_record
from catweights.config.analysis import RESOURCE_KEYS
from catweights.config.blinding import Blinding
from catweights.config.values import MeasureChoices
from catweights.health.findings import Finding
from catweights.health.maps import SkyMaps
from catweights.health.shears import Conventions
from catweights.measure.sums import Sums
from catweights.probes import Probe
from catweights.results import Counting, PairCounting
from catweights.survey.regions import Region
from catweights.survey.shapes import Calibration
from catweights.theory.description import Survey
from catweights.theory.distributions import Distribution
from catweights.theory.sky import Sky
from catweights.weights.table import Weight, WeightTable


@dataclass(frozen=True)
class Tally:
    """The lenses or randoms that were counted.

    Attributes:
        wrong_rows: for each weight, the rows whose column is not the table's.
        inverse_counts: Σw² / (Σw)² of each slice.
    """

    rows: int
    wrong_rows: list[int]
    inverse_counts: Array


@dataclass(frozen=True)
class Content:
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
    lenses: Tally
    randoms: Tally
    area: float = field(metadata={"alias": "area_sr"})
    survey: Survey
    sources: tuple[Calibration, ...] = ()
    warnings: tuple[str, ...] = ()
    files: dict[str, list[str]] = field(default_factory=dict)
    simulated: bool = False
    annotated_crc: dict[str, int] = field(default_factory=dict)
    centres: Array | None = None
    placeholders: tuple[str, ...] = ()
    health: tuple[Finding, ...] = ()
    maps: SkyMaps | None = None
    counting: tuple[Counting, ...] = ()
    contents: dict[str, Content] = field(default_factory=dict)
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
        conventions = tuple(
            each
            and {
                change: (value + sign * offset(f"{index} {change}"), error)
                for change, (value, error) in each.items()
            }
            for index, each in enumerate(self.conventions)
        )
        return replace(self, conventions=conventions, is_masked=is_masked)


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
        values = {name: each.values for name, each in metadata.contents.items()}
        totals = [each.by_table[None].sum().round(6) for each in self.sums.totals.values()]
        centres = None if metadata.centres is None else metadata.centres.round(9).tolist()
        made_from = [
            self.table.fingerprint,
            settings,
            values,
            metadata.placeholders,
            centres,
            totals,
        ]
        made_from += [[each.name for each in metadata.regions]] if metadata.regions else []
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
        return self.survey.statistics.probes(self.source_bins)

    @property
    def weights(self) -> list[Weight]:
        """The table's weights that were measured: none that is all zero, or lacks shapes."""
        return [each for each in self.table.weights if each.signs and each.probe in self.probes]
