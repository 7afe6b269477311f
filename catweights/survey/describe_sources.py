"""Describing the source bins for the theory: their n(z), their noise and where they lie."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.samples import SourceSettings
from catweights.survey.inputs import Inputs
from catweights.survey.nz.meaning import unit_distribution
from catweights.survey.overlaps import measured_overlaps, stated_overlaps
from catweights.survey.source_surveys import SourceSurvey
from catweights.theory.description import SourceBin, Survey
from catweights.theory.distributions import Distribution, analytic_sources


def source_bins(survey: SourceSurvey, slices: int) -> list[SourceBin]:
    """Return a survey's bins, for lenses in so many slices."""
    settings = survey.settings
    if settings.z0 is not None and settings.z_range is not None:
        nz = analytic_sources(settings.z0, settings.z_range)
        return [_source_bin(settings, 0, nz, {}, slices)]
    bins = []
    for index, table in enumerate(survey.tables):
        if table.meaning == "nbar":
            raise InputError(
                f"{settings.nz} is a density per volume, as for lenses. Give {settings.heading} nz "
                "as counts or dN/dz."
            )
        nz = unit_distribution(table, settings.nz, "sources")
        bins.append(_source_bin(settings, index, nz, table.stated, slices))
    return bins


def _source_bin(
    settings: SourceSettings, index: int, nz: Distribution, stated: dict[str, float], slices: int
) -> SourceBin:
    used = settings.for_bin("slices", index) or range(1, slices + 1)
    unused = tuple(each for each in range(slices) if each + 1 not in used)
    source = SourceBin(settings.bins[index], nz, survey=settings.name or "", unused_slices=unused)
    noise: dict[str, float] = {}
    for key in ("density_arcmin2", "sigma_e"):
        noise[key] = settings.for_bin(key, index) or stated.get(key, 0)
        if not noise[key]:
            raise InputError(
                f"{settings.heading} {key} is missing. Give the sources per square arcminute as "
                "density_arcmin2, and the shape noise per component as sigma_e."
            )
        if not getattr(settings, key):
            log.info("Source %s: %s = %.4g, from %s.", source.title, key, noise[key], settings.nz)
    log.info("Source %s has mean redshift %.3f.", source.title, nz.mean)
    return replace(source, density_arcmin2=noise["density_arcmin2"], sigma_e=noise["sigma_e"])


def with_overlaps(survey: Survey, inputs: Inputs) -> Survey:
    """Return the survey with its sources' overlaps, as the config gives them or as measured."""
    sections = inputs.config.source_surveys
    stated = [stated_shares(each, survey.area) for each in sections]
    overlaps = None if all(each is not None for each in stated) else _measured(inputs)
    if overlaps is None or any(each is not None for each in stated):
        shares = np.ones(len(survey.sources)) if overlaps is None else np.diag(overlaps)
        found = np.split(shares, np.cumsum([len(each.bins) for each in sections[:-1]], dtype=int))
        for section, own in zip(sections, stated, strict=True):
            if own is None and overlaps is None and len(sections) > 1:
                raise InputError(
                    f"{section.heading} has no catalog to show how much of the lenses it covers. "
                    "Give the shared area as overlap_deg2."
                )
        by_survey = [b if a is None else a for a, b in zip(stated, found, strict=True)]
        overlaps = stated_overlaps(by_survey)
    for source, share in zip(survey.sources, np.diag(overlaps), strict=True):
        if share < 0.995:
            log.info("Source %s covers %.0f%% of the lenses.", source.title, 100 * share)
    return survey if np.allclose(overlaps, 1) else replace(survey, overlaps=overlaps)


def stated_shares(settings: SourceSettings, area: float) -> Array | None:
    """Return the share of the lenses' area in steradians that overlap_deg2 gives each bin."""
    if not settings.overlap_deg2:
        return None
    shares = np.resize(settings.overlap_deg2, len(settings.bins)) * SQUARE_DEGREE / area
    # An area that was estimated from the randoms may be a little short.
    if shares.max() > 1.1:
        raise InputError(
            f"{settings.heading} overlap_deg2 is above the lenses' {area / SQUARE_DEGREE:.4g} "
            "deg². Give only the area that the two share."
        )
    return np.asarray(np.minimum(shares, 1))


def _measured(inputs: Inputs) -> Array | None:
    if not (inputs.source_inputs and (inputs.random_inputs or inputs.lens_inputs)):
        return None
    for survey in inputs.source_surveys:
        for path in survey.inputs:
            if isinstance(path, Path) and not path.exists():
                raise InputError(
                    f"{path} does not exist, so its overlap with the lenses is not known. Mend "
                    f"{survey.settings.heading} catalog, or give overlap_deg2."
                )
    inputs.check_overlap()
    return measured_overlaps(inputs.covered)
