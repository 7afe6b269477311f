"""A config's catalogues, each read once and checked against the others.

Nothing is read until it is asked for, since the weights can do without randoms and shapes.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array, ratio
from catweights.base.messages import InputError
from catweights.base.parallel import Communicator, Workers
from catweights.config.samples import SourceSettings
from catweights.config.sections import Config
from catweights.probes import RADIUS
from catweights.survey.footprint import WHOLLY_COVERED, Pairing, covered_points, uneven_sky
from catweights.survey.lenses import (
    CatalogSummary,
    DrawnSample,
    Fields,
    Regions,
    lens_sample,
    random_sample,
)
from catweights.survey.mask import MaskRandoms, randoms_from
from catweights.survey.nz import NzTable, read_nz
from catweights.survey.samples import Sample, as_inputs
from catweights.survey.shapes import Shapes
from catweights.theory.cosmology import universe
from catweights.theory.survey import Sky
from catweights.weights.recipes import LocalDensity
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class SourceSurvey:
    """A survey's settings, and its shape catalogues as files or as tables in memory."""

    settings: SourceSettings
    inputs: list[Any]

    @cached_property
    def tables(self) -> list[NzTable]:
        """The n(z) of each bin in use, if a file gives them."""
        return read_nz(self.settings, "sources") if self.settings.nz else []

    @property
    def bins_in_file(self) -> int:
        """How many bins the n(z) file holds, or 1 if there is none to read."""
        with suppress(InputError, IndexError):
            return self.tables[0].siblings
        return 1


def _source_surveys(sections: Sequence[SourceSettings], given: Any) -> list[SourceSurvey]:
    """Return the surveys. `given` replaces the only one's catalogue, or some of them by name."""
    names = [section.name for section in sections]
    if given is None:
        given = {}
    elif isinstance(given, Mapping) and all(_as_name(key) in names for key in given):
        given = {_as_name(key): shapes for key, shapes in given.items()}
    elif len(sections) == 1:
        given = {names[0]: given}
    else:
        raise InputError(
            "There are several source surveys, so give their shapes in a dict by name: "
            f"{', '.join(map(str, names))}."
        )
    return [
        SourceSurvey(section, as_inputs(given.get(section.name, section.catalog)))
        for section in sections
    ]


def _as_name(key: object) -> str:
    return str(key).lower().replace("-", "_")


class Inputs:
    """The catalogues that a config names, or tables in memory that take their place.

    Attributes:
        mask: the file that the randoms are drawn from, if any. It is then their only input.
        marker: a column that the tables of annotated files have, and no others in those files.
    """

    marker: str | None = None
    _shapes: list[Shapes] | None = None
    _are_randoms_checked = False

    def __init__(
        self,
        config: Config,
        lenses: Any = None,
        randoms: Any = None,
        sources: Any = None,
        mpi: Communicator | None = None,
    ) -> None:
        """`mpi` has the ranks that share the cores, which sets the usual number of threads."""
        self.config = config
        self._threads = Workers.of(mpi or Communicator(), config.measure.threads).threads
        self.lens_inputs = as_inputs(config.lenses.catalog if lenses is None else lenses)
        self.random_inputs = as_inputs(config.lenses.randoms if randoms is None else randoms)
        self.mask = config.lenses.mask if randoms is None else None
        if self.mask:
            self.random_inputs = [self.mask]
        self.source_surveys = _source_surveys(config.source_surveys, sources)
        self.source_inputs = [table for survey in self.source_surveys for table in survey.inputs]

    def annotated(self, lenses: list[Path], randoms: list[Path], column: str) -> "Inputs":
        """Return the same inputs with annotated files, whose tables have the given column."""
        settings = self.config.lenses.model_copy(update={"hdu": None, "random_hdu": None})
        inputs = Inputs(self.config.model_copy(update={"lenses": settings}), lenses, randoms)
        inputs.marker, inputs._threads = column, self._threads
        return inputs

    def for_clustering(self, table: WeightTable) -> "Inputs":
        """Return the lenses and randoms alone, with any missing redshifts from a table's n(z)."""
        inputs = copy.copy(self)
        inputs.source_inputs = []
        if "z" not in self.randoms.values:
            keys = {field.name: getattr(self.randoms, field.name) for field in fields(Sample)}
            inputs.randoms = DrawnSample(**keys, table=table, seed=self.config.measure.seed)
            vars(inputs).pop("random_summary", None)
        return inputs

    def inherit(self, original: "Inputs") -> None:
        """Take over what is known of the inputs that these were just annotated from."""
        # Drawn redshifts are new, so those randoms are read afresh.
        names = ["lens_summary", "source_surveys", "_shapes", "covered"]
        if not original.mask and "z" in original.randoms.values:
            names += ["random_summary", "area", "sky", "_are_randoms_checked"]
        vars(self).update({name: vars(original)[name] for name in names if name in vars(original)})

    @cached_property
    def lenses(self) -> Sample:
        """The lenses."""
        if not self.lens_inputs:
            raise InputError("There is no lens catalogue. Name it with [lenses] catalog.")
        return lens_sample(self.config.lenses, self.lens_inputs, self.marker, self.config.z_min)

    @cached_property
    def randoms(self) -> Sample:
        """The randoms."""
        if not self.random_inputs:
            raise InputError("Measuring needs randoms. Give [lenses] randoms, or mask.")
        inputs = [self.mask_randoms] if self.mask else self.random_inputs
        return random_sample(self.config.lenses, inputs, self.marker, self.config.z_min)

    @cached_property
    def mask_randoms(self) -> MaskRandoms:
        """The rows that the mask gives."""
        lenses = self.lens_summary.footprint if self.lens_inputs else None
        rows = lenses.rows if lenses else 0
        randoms = randoms_from(self.config.lenses, self.config.measure.seed, rows)
        if lenses:
            randoms.mask.require_lenses_inside(lenses.positions, lenses.label)
        return randoms

    @cached_property
    def lens_summary(self) -> CatalogSummary:
        """The lenses' footprint and n(z)."""
        return CatalogSummary(self.lenses, self._threads)

    @cached_property
    def random_summary(self) -> CatalogSummary:
        """The randoms' footprint and n(z)."""
        return CatalogSummary(self.randoms, self._threads)

    @cached_property
    def area(self) -> float:
        """The area in steradians that the randoms cover."""
        return self.random_summary.footprint.area()

    @cached_property
    def fields(self) -> Fields:
        """The separate pieces of the randoms' footprint."""
        return Fields(self.random_summary.footprint)

    @property
    def _has_regions(self) -> bool:
        return bool(self.config.lenses.region or self.config.lenses.region_by_field)

    def regions(self) -> Regions | None:
        """Return the regions that the config asks for. The randoms must have redshifts."""
        if not self._has_regions:
            return None
        fields = self.fields if self.config.lenses.region_by_field else None
        return Regions(self.lenses, self.randoms, self.random_summary.footprint, fields)

    @property
    def lenses_per_random(self) -> float:
        """The ratio of the rows that are used, or 0 without lenses and randoms to count."""
        # The weights need no randoms, which may be on another machine or not yet have redshifts.
        with suppress(InputError):
            return self.lens_summary.footprint.rows / self.random_summary.footprint.rows
        return 0.0

    def shapes(self, workers: Workers | None = None) -> list[Shapes]:
        """Return each survey's shapes, read and calibrated where they pair with the lenses.

        Every rank of the workers must call it.
        """
        if self._shapes is None:
            workers = workers or Workers(threads=self._threads)
            shapes = workers.mpi.first(self._unread_shapes)
            for survey in shapes:
                survey.read(workers)
                workers.mpi.first(survey.calibrations)
            self._shapes = shapes
        return self._shapes

    def _unread_shapes(self) -> list[Shapes]:
        if not self.source_inputs:
            return []
        if bare := [survey.settings for survey in self.source_surveys if not survey.inputs]:
            raise InputError(
                f"{bare[0].heading} has no catalog, but another survey has. Give every [[sources]] "
                "its shapes, or remove it."
            )
        # The randoms stand for the lenses, so that other lens catalogues share the calibration.
        summary = self.random_summary if self.random_inputs else self.lens_summary
        pairing = Pairing(summary.footprint, self._typical_arcmin)
        return [Shapes(survey.settings, survey.inputs, pairing) for survey in self.source_surveys]

    @property
    def _typical_arcmin(self) -> float:
        """The geometric mean of the first and the last edge of the bins, as an angle."""
        typical = math.sqrt(math.prod(self.config.measure.edges[[0, -1]]))
        if self.config.measure.kind.axis == RADIUS:
            middle = np.mean(self.config.lenses.z_edges)
            typical /= float(universe(self.config.cosmology).distance(np.array(middle))) * ARCMIN
        return typical

    @cached_property
    def sky(self) -> Sky | None:
        """How uneven the randoms' weighted density is, once each region has its lenses' share."""
        footprint = self.random_summary.footprint
        randoms, weights = footprint.subset, footprint.subset["weight"]
        if self._has_regions:
            code_of = self.fields.of if self.config.lenses.region_by_field else itemgetter("region")
            lenses = self.lens_summary.footprint.subset
            codes, index = np.unique(np.r_[code_of(randoms), code_of(lenses)], return_inverse=True)
            random_regions, lens_regions = np.split(index, [len(weights)])
            lens_totals = np.bincount(lens_regions, lenses["weight"], len(codes))
            random_totals = np.bincount(random_regions, weights, len(codes))
            weights = weights * ratio(lens_totals, random_totals)[random_regions]
        if not weights.any():
            return None
        return uneven_sky(footprint.positions, weights, self.area, self._typical_arcmin * ARCMIN)

    @property
    def density(self) -> LocalDensity | None:
        """The density that [lenses] local_nbar expects at a sample of the lenses."""
        if not (formula := self.config.lenses.local_nbar):
            return None
        rows, edges = self.lens_summary.footprint.subset, self.lens_summary.nz.edges
        return LocalDensity(formula, edges, rows["z"], rows["weight"], rows["local_nbar"])

    @cached_property
    def covered(self) -> Array:
        """Which of some points among the lenses each source bin covers: (bins, points)."""
        # Regions may have randoms of any density, which then do not stand for the lenses.
        by_randoms = self.random_inputs and not self._has_regions
        lenses = (self.random_summary if by_randoms else self.lens_summary).footprint
        area = self.area if self.random_inputs else lenses.area()
        bins = [footprint for survey in self.shapes() for footprint in survey.footprints]
        return np.array([covered_points(lenses, area, sources) for sources in bins])

    def check_overlap(self) -> None:
        """Refuse a source bin that lies behind none of the lenses."""
        labels = [survey.sample.label for survey in self.shapes() for _ in survey.footprints]
        for label, covered in zip(labels, self.covered, strict=True):
            if not covered.any():
                raise InputError(
                    f"The sources in {label} do not overlap the lenses on the sky. Check [sources] "
                    "catalog, ra and dec, or remove catalog to measure w(θ) alone."
                )

    def check_randoms(self) -> None:
        """Refuse randoms of another footprint, and an area that they contradict."""
        if self._are_randoms_checked:
            return
        self._are_randoms_checked = True
        lenses, randoms = self.lens_summary.footprint, self.random_summary.footprint
        if randoms.rows < 10 * self.config.measure.patches:
            raise InputError(
                f"{randoms.rows} randoms are too few for {self.config.measure.patches} patches. "
                "Give more randoms, or lower [measure] patches."
            )
        measured = self.area / SQUARE_DEGREE
        # Randoms where there are no lenses are left to the finding on the lenses per random.
        if (covered := lenses.share_covered_by(randoms)) < WHOLLY_COVERED:
            raise InputError(
                f"{1 - covered:.0%} of the lenses in {self.lenses.label} lie outside the footprint "
                f"of {self.randoms.label}. Give randoms for every field, with positions in "
                "degrees, or leave those lenses out with [lenses] select."
            )
        if not (given := self.config.survey.area_deg2):
            return
        if 13 < given / measured < 17 and randoms.positions[:, 0].max() <= 24:
            raise InputError(
                f"{self.randoms.label} covers {measured:.0f} deg², a fifteenth of [survey] "
                "area_deg2, so its right ascension looks like hours, not degrees. "
                'Convert it, as in [lenses] ra = "RA * 15".'
            )
        if not 2 / 3 < given / measured < 3 / 2:
            raise InputError(
                f"[survey] area_deg2 is {given:g}, but {self.randoms.label} covers about "
                f"{measured:.0f} deg², and the area sets the shot noise. Mend the key, or remove "
                "it to use that estimate."
            )
