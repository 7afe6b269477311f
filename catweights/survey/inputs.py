"""A config's catalogues, each read once and checked against the others."""

import math
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from catweights.base.arrays import SQUARE_DEGREE
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.whole import Config
from catweights.survey.footprint import Footprint, Pairing
from catweights.survey.lenses import Census, lens_sample, random_sample
from catweights.survey.nz.files import NzTable, read_nz
from catweights.survey.samples import Sample, as_inputs
from catweights.survey.shapes import Shapes


class Inputs:
    """The catalogues that a config names, or tables in memory that take their place."""

    marker: str | None = None
    _overlap: float | None = None
    _are_randoms_checked = False

    def __init__(
        self, config: Config, lenses: Any = None, randoms: Any = None, sources: Any = None
    ) -> None:
        self.config = config
        self.lens_inputs = as_inputs(config.lenses.catalog if lenses is None else lenses)
        self.random_inputs = as_inputs(config.lenses.randoms if randoms is None else randoms)
        self.source_inputs = as_inputs(config.sources.catalog if sources is None else sources)

    def annotated(self, lenses: list[Path], randoms: list[Path], column: str) -> "Inputs":
        """Return the same inputs with annotated files, whose tables have the given column."""
        settings = self.config.lenses.model_copy(update={"hdu": None, "random_hdu": None})
        inputs = Inputs(self.config.model_copy(update={"lenses": settings}), lenses, randoms)
        inputs.marker = column
        return inputs

    def inherit(self, original: "Inputs") -> None:
        """Take over what is known of the inputs that these were just annotated from."""
        # Drawn redshifts are new, so those randoms are read afresh.
        names = ["lens_census", "source_tables"]
        if "z" in original.randoms.values:
            names += ["random_census", "area", "_pairing", "_overlap", "_are_randoms_checked"]
        vars(self).update({name: vars(original)[name] for name in names if name in vars(original)})

    @cached_property
    def lenses(self) -> Sample:
        """The lenses."""
        if not self.lens_inputs:
            raise InputError("There is no lens catalogue. Name it with [lenses] catalog.")
        return lens_sample(self.config.lenses, self.lens_inputs, self.marker)

    @cached_property
    def randoms(self) -> Sample:
        """The randoms."""
        if not self.random_inputs:
            raise InputError("Measuring needs randoms. Name them with [lenses] randoms.")
        return random_sample(self.config.lenses, self.random_inputs, self.marker)

    @cached_property
    def lens_census(self) -> Census:
        """The lenses' footprint and n(z)."""
        return Census.of(self.lenses, self.config.lenses.z_edges)

    @cached_property
    def random_census(self) -> Census:
        """The randoms' footprint and n(z)."""
        return Census.of(self.randoms, self.config.lenses.z_edges)

    @cached_property
    def area(self) -> float:
        """The area in steradians that the randoms cover."""
        return self.random_census.footprint.area()

    @cached_property
    def source_tables(self) -> list[NzTable]:
        """The n(z) of each source bin in use, if a file gives them."""
        return read_nz(self.config.sources, "sources") if self.config.sources.nz else []

    @property
    def source_bins_in_file(self) -> int:
        """How many bins the source n(z) file holds, or 1 if there is none to read."""
        with suppress(InputError, IndexError):
            return self.source_tables[0].siblings
        return 1

    def shapes(self, extras: Mapping[str, str] | None = None) -> Shapes:
        """Return the sources, unread, to be calibrated where they pair with the lenses."""
        return Shapes(self.config.sources, self.source_inputs, self._pairing, extras)

    @cached_property
    def _pairing(self) -> Pairing:
        # The randoms stand for the lenses, so that other lens catalogues share the calibration.
        typical = math.sqrt(math.prod(self.config.measure.theta_arcmin))
        return Pairing(self.random_census.footprint, typical)

    def inspect(self) -> None:
        """Read everything that measuring will need, and refuse what cannot work."""
        self.check_randoms()
        if self.source_inputs:
            shapes = self.shapes()
            deque(shapes.blocks(), maxlen=0)
            shapes.calibrations()
            self.source_overlap(shapes)

    def check_randoms(self) -> None:
        """Refuse randoms of another footprint, and question an area that they contradict."""
        if self._are_randoms_checked:
            return
        self._are_randoms_checked = True
        lenses, randoms = self.lens_census.footprint, self.random_census.footprint
        if randoms.rows < 10 * self.config.measure.patches:
            raise InputError(
                f"{randoms.rows} randoms are too few for {self.config.measure.patches} patches. "
                "Give more randoms, or lower [measure] patches."
            )
        covered = lenses.share_covered_by(randoms)
        problem = (
            f"{1 - covered:.0%} of the lenses in {self.lenses.label} lie outside the footprint of "
            f"{self.randoms.label}. Give randoms for every field, with positions in degrees."
        )
        if covered < 0.8:
            raise InputError(problem)
        if covered < 0.97:
            log.warning("%s", problem)
        if (bare := 1 - randoms.share_covered_by(lenses)) > 0.25:
            log.warning(
                "%.0f%% of the randoms have no lenses near them, which makes w(θ) wrong. "
                "Check that [lenses] catalog and randoms cover the same fields.",
                100 * bare,
            )
        if given := self.config.survey.area_deg2:
            self._check_area(given, self.area / SQUARE_DEGREE, randoms)

    def _check_area(self, given: float, measured: float, randoms: Footprint) -> None:
        if 13 < given / measured < 17 and randoms.positions[:, 0].max() <= 24:
            raise InputError(
                f"{self.randoms.label} covers {measured:.0f} deg², a fifteenth of [survey] "
                "area_deg2, so its right ascension looks like hours, not degrees. "
                'Convert it, as in [lenses] ra = "RA * 15".'
            )
        if not 2 / 3 < given / measured < 3 / 2:
            log.warning(
                "[survey] area_deg2 is %g, but the randoms cover about %.0f deg². The area sets "
                "the shot noise that the weights assume; remove the key to use the estimate.",
                given,
                measured,
            )

    def source_overlap(self, shapes: Shapes) -> float:
        """Return the share of the lens footprint that has sources, or refuse if none has."""
        if self._overlap is None:
            self._overlap = self.random_census.footprint.share_covered_by(shapes.footprint)
        overlap = self._overlap
        if overlap == 0:
            raise InputError(
                f"The sources in {shapes.sample.label} do not overlap the lenses on the sky. "
                "Check [sources] catalog, ra and dec, or remove catalog to measure w(θ) alone."
            )
        if overlap < 0.8:
            log.warning(
                "Only %.0f%% of the lens footprint has sources. The weights and the forecast "
                "assume one area for both probes, so lensing is weaker than forecast.",
                100 * overlap,
            )
        return overlap
