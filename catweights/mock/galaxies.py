"""Observing a simulated sky: lenses, randoms and shapes in one field."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from catweights.base.arrays import ARCMIN, Array
from catweights.base.streams import stream
from catweights.mock.cone import Cone, Cones
from catweights.mock.field import Field, Selection
from catweights.mock.passes import with_passes
from catweights.mock.settings import MockSettings
from catweights.mock.sky import Sky, lens_redshifts, simulate_sky
from catweights.theory.description import known

Columns = dict[str, Array]
_LOWEST_COMPLETENESS = 0.8


def simulate(settings: MockSettings, seed: int) -> Sky | Cones:
    """Return the matter: in boxes for projected statistics, and else in shells over the sky."""
    survey, generator = settings.survey(), stream("mock sky", seed)
    if settings.projected:
        return Cones(survey, generator)
    return simulate_sky(survey, settings.nside, generator)


def observe(
    matter: Sky | Cones,
    field: Field,
    settings: MockSettings,
    seed: int,
    covered: Mapping[int, Field] | None = None,
) -> dict[str, Columns]:
    """Return the "lenses", "randoms" and "shapes" of a field.

    With one seed, settings that differ by an effect give the same galaxies but for that effect.
    `covered` gives the source bins to observe, by index, and where. By default all fill the field.
    """
    sky = matter.view(field)
    selection = Selection(field, settings.mask, settings.depth, stream("mock selection", seed))
    lenses = _lenses(sky, field, selection, stream("mock lenses", seed))
    wanted = round(settings.randoms_per_lens * len(lenses["Z"]))
    enough = round(1.1 * wanted / (1 - settings.mask) / (1 - settings.depth)) + 100
    ra, dec = field.uniform(enough, stream("mock random positions", seed))
    quantile, lot, error = stream("mock random redshifts", seed).random((enough, 3)).T
    randoms = _seen(sky, selection, ra, dec, lens_redshifts(sky.survey, quantile), lot, error)
    randoms = {name: values[:wanted] for name, values in randoms.items()}
    if settings.completeness:
        lenses, randoms = with_passes(lenses, randoms, settings, seed)
    covered = covered or dict.fromkeys(range(len(sky.survey.sources)), field)
    shapes = _shapes(sky, covered, selection, settings.shear_bias, stream("mock shapes", seed))
    return {"lenses": lenses, "randoms": randoms, "shapes": shapes}


def _seen(
    sky: Sky | Cone,
    selection: Selection,
    ra: Array,
    dec: Array,
    z: Array,
    lot: Array,
    error: Array,
    **more: Array,
) -> Columns:
    """Return the rows whose lot is below their chance. `error` is a quantile of the scatter."""
    columns = {"RA": ra, "DEC": dec, "Z": z, **more}
    if photo_z := sky.survey.photo_z:
        columns |= {"Z": z + photo_z.z_error * (1 + z) * ndtri(error), "Z_TRUE": z}
    seen = lot < selection.chance(ra, dec, z / sky.survey.lenses.edges[-1])
    return {name: values[seen] for name, values in columns.items()}


def _lenses(
    sky: Sky | Cone, field: Field, selection: Selection, generator: np.random.Generator
) -> Columns:
    ra, dec, z, magnified, lot, error = sky.candidates(field, generator)
    # Completeness falls across the field, and WEIGHT makes up for it, as in a real survey.
    completeness = np.interp(field.across(ra), [-1, 1], [1, _LOWEST_COMPLETENESS])
    lot /= np.maximum(field.contains(ra, dec) * completeness * magnified, 1e-300)
    return _seen(sky, selection, ra, dec, z, lot, error, WEIGHT=1 / completeness)


def _shapes(
    sky: Sky | Cone,
    covered: Mapping[int, Field],
    selection: Selection,
    shear_bias: tuple[float, ...],
    generator: np.random.Generator,
) -> Columns:
    parts = []
    for index, field in covered.items():
        source = sky.survey.sources[index]
        count = round(known(source.density_arcmin2) * field.area / ARCMIN**2)
        ra, dec = field.uniform(count, generator)
        lensed = (1 + shear_bias[index % len(shear_bias)]) * sky.shear_at(index, ra, dec)
        e1, e2 = lensed + generator.normal(0, known(source.sigma_e), (2, count))
        rows = np.array(
            [ra, dec, e1, e2, generator.uniform(0.8, 1.2, count), np.full(count, source.number)]
        )
        parts.append(rows[:, generator.random(count) < selection.chance(ra, dec)])
    *values, numbers = np.hstack(parts).astype(np.float32)
    columns = dict(zip(("RA", "DEC", "E1", "E2", "WEIGHT"), values, strict=True))
    return columns | {"BIN": numbers.astype(np.int16)}
