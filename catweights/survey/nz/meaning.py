"""Turning an n(z) table into a distribution, with a normalisation that is never a guess."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE
from catweights.base.errors import InputError
from catweights.base.limits import REDSHIFT
from catweights.base.messages import log
from catweights.config.whole import Config
from catweights.survey.inputs import Inputs
from catweights.survey.nz.files import NzTable
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution, from_volume_density

_FEWEST_LENSES = 100
# In h³/Mpc³. Smaller values may be a density per volume.
_LARGEST_NBAR = 0.05
# No lens sample is denser than this per deg², so a larger total is a count over the survey.
_CLEARLY_A_TOTAL = 2e4


def _as_distribution(table: NzTable, meaning: str, config: Config | None = None) -> Distribution:
    """Return the galaxies in each bin, for values of this meaning."""
    edges = np.minimum(table.edges, REDSHIFT)
    filled = np.diff(edges) > 0
    edges, values = np.unique(edges), table.values[filled]
    if meaning == "nbar" and config is not None:
        return from_volume_density(edges, values, universe(config.cosmology))
    return Distribution(edges, values * np.diff(edges) if meaning == "density" else values)


def _is_normalised(table: NzTable) -> bool:
    totals = np.array([table.values.sum(), table.values @ np.diff(table.edges)])
    return bool(np.any(abs(totals - 1) < 0.01))


def _as_density(table: NzTable, path: object, section: str) -> str:
    """Only the shape is needed, and on an even grid counts and density have the same one."""
    widths = np.diff(table.edges)[1:]
    if widths.max() > 1.01 * widths.min():
        raise InputError(
            f"{path} has bins of unequal width and does not say what its values are. Set "
            f'[{section}] nz_values = "counts" in each bin, or "density" per unit redshift.'
        )
    return "density"


def unit_distribution(table: NzTable, path: object, section: str) -> Distribution:
    """Return a table's n(z) with a total of 1."""
    meaning = table.meaning or _as_density(table, path, section)
    return _as_distribution(table, meaning).scaled_to(1)


def tabulated_lenses(table: NzTable, inputs: Inputs, area: float) -> Distribution:
    """Return a file's lenses per steradian, or refuse a table whose normalisation is in doubt."""
    config, settings = inputs.config, inputs.config.lenses
    table = replace(table, values=np.maximum(table.values, 0))
    density = settings.density_deg2 or 3600 * table.stated.get("density_arcmin2", 0)
    if not density:
        try:
            nz = _normalised_by_itself(table, config, area)
        except _Doubt as doubt:
            nz = lens_shape(table, config)
            if not inputs.lens_inputs:
                raise InputError(
                    f"{settings.nz} {doubt}, and the number of lenses sets the shot noise. Add "
                    "[lenses] density_deg2, the lenses per square degree in the whole table; or "
                    'say what the values are with nz_values = "counts" or "density".'
                ) from None
            log.info("%s %s, so the catalogue gives the number of lenses.", settings.nz, doubt)
            inside = nz.rebinned(np.array(settings.z_edges)).total or 1
            nz = nz.scaled_to(nz.total / inside * inputs.lens_census.effective_number / area)
    else:
        nz = lens_shape(table, config).scaled_to(density / SQUARE_DEGREE)
    log.info("%s holds %.5g lenses per deg².", settings.nz, nz.total * SQUARE_DEGREE)
    return nz


class _Doubt(Exception):
    pass


def lens_shape(table: NzTable, config: Config) -> Distribution:
    """Return a lens table's n(z), with any normalisation."""
    path = config.lenses.nz
    meaning = table.meaning or table.wording.meaning
    may_be_nbar = table.values.max() < _LARGEST_NBAR and not table.wording.per_area
    if not meaning and may_be_nbar and not _is_normalised(table):
        raise InputError(
            f"{path} does not say whether its values are per volume or per redshift, which gives "
            'another shape. Set [lenses] nz_values = "nbar", "counts" or "density".'
        )
    return _as_distribution(table, meaning or _as_density(table, path, "lenses"), config)


def _normalised_by_itself(table: NzTable, config: Config, area: float) -> Distribution:
    given, wording = config.lenses.nz_values, table.wording
    meaning = given or table.meaning or wording.meaning
    if meaning != "nbar" and _is_normalised(table):
        raise _Doubt("is normalised to 1")
    if not given and meaning != "nbar" and wording.meaning in {"counts", "density"} - {meaning}:
        raise _Doubt(f"is named as {meaning} but described as {wording.meaning}")
    if meaning != "nbar" and wording.per_area:
        # Tables headed dN/dz often hold the number in each bin.
        if not (given or wording.meaning or meaning == "counts"):
            raise _Doubt("is per unit area, but does not say whether per bin or per unit redshift")
        nz = _as_distribution(table, meaning or "counts")
        return nz.scaled_to(nz.total / wording.per_area)
    if meaning is None:
        raise _Doubt("does not say what its values are")
    nz = _as_distribution(table, meaning, config)
    if meaning == "nbar":
        return nz
    _require_a_total(nz.total, table, area, is_declared=bool(given or table.stated))
    return nz.scaled_to(nz.total / (table.stated.get("area_deg2", 0) * SQUARE_DEGREE or area))


def _require_a_total(total: float, table: NzTable, area: float, is_declared: bool) -> None:
    per_deg2 = total / area * SQUARE_DEGREE
    are_counts = table.meaning != "density" and np.all(table.values % 1 == 0) and per_deg2 >= 1
    if total < _FEWEST_LENSES or not (is_declared or are_counts or total >= _CLEARLY_A_TOTAL):
        raise _Doubt(f"adds up to {total:.4g}, which could be per deg², per survey or a bare shape")
