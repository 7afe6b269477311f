"""A team's own analysis of the annotated files: one wide bin by TreeCorr, fitted with pyccl.

It has one bias, with the assumed b(z). The same data are also fitted with the true b(z), so that
the noise cancels in the shift between the two.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import fitsio
import numpy as np
import pyccl
import treecorr
from scipy.optimize import least_squares

import catweights
from catweights.base.arrays import Array
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from scripts.validation.mocks import Catalogs, config_of, fields_of
from tests.oracles import ccl_correlation, ccl_cosmology

EDGES, _PATCHES = np.geomspace(30, 150, 6), 40
_BINS = {"min_sep": 30, "max_sep": 150, "nbins": 5, "sep_units": "arcmin", "bin_slop": 0.1}


def _measured(lenses: Array, randoms: Array, shapes: dict[str, Array]) -> tuple[Array, Array]:
    """Return w(θ) and γ_t, and their jackknife covariance."""
    units = {"ra_units": "deg", "dec_units": "deg"}
    centres = treecorr.Catalog(
        ra=randoms["RA"], dec=randoms["DEC"], npatch=_PATCHES, rng=np.random.default_rng(0), **units
    ).patch_centers

    def catalog(rows: Array | dict[str, Array], weight: Array, **more: Array) -> treecorr.Catalog:
        return treecorr.Catalog(
            ra=rows["RA"], dec=rows["DEC"], w=weight, patch_centers=centres, **units, **more
        )

    def both(column: str) -> list[treecorr.Catalog]:
        return [
            catalog(lenses, lenses["WEIGHT"] * lenses[column]),
            catalog(randoms, randoms[column]),
        ]

    dd, dr, rr = (treecorr.NNCorrelation(_BINS) for _ in range(3))
    data, random = both("WEIGHT_GG_SIGMA8")
    for pairs, samples in ((dd, [data]), (dr, [data, random]), (rr, [random])):
        pairs.process(*samples)
    sources = catalog(shapes, shapes["WEIGHT"], g1=shapes["E1"], g2=shapes["E2"])
    around = [treecorr.NGCorrelation(_BINS, angle_slop=0.05) for _ in range(2)]
    for shear, sample in zip(around, both("WEIGHT_GK_SIGMA8"), strict=True):
        shear.process(sample, sources)
    values = dd.calculateXi(rr=rr, dr=dr)[0], around[0].calculateXi(rg=around[1])[0]
    covariance = treecorr.estimate_multi_cov(
        [dd, around[0]], "jackknife", cross_patch_weight="match"
    )
    return np.concatenate(values), covariance * (_PATCHES - 1) / (_PATCHES - len(covariance) - 2)


def model_of(settings: MockSettings, randoms: Array, is_known: bool) -> Array:
    """Return w(θ) and γ_t for the weighted n(z), with the true b(z) or the assumed 1 / D(z)."""
    survey = settings.survey()
    cosmo, sources = ccl_cosmology(survey.cosmology), survey.sources[0].nz.fine
    edges = np.linspace(0.1, 0.8, 141)
    z = (edges[1:] + edges[:-1]) / 2
    rise = (1 + is_known * settings.bias_rise) ** ((z - 0.45) / np.ptp(settings.z_edges))
    bias = z, rise / pyccl.growth_factor(cosmo, 1 / (1 + z))
    clustering, lensing = (
        pyccl.NumberCountsTracer(
            cosmo,
            has_rsd=False,
            dndz=(z, np.histogram(randoms["Z"], edges, weights=randoms[column])[0]),
            bias=bias,
        )
        for column in ("WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8")
    )
    middles = (sources.edges[1:] + sources.edges[:-1]) / 2
    shear = pyccl.WeakLensingTracer(cosmo, dndz=(middles, sources.density))
    return np.r_[
        ccl_correlation(cosmo, clustering, clustering, "NN", EDGES),
        ccl_correlation(cosmo, lensing, shear, "NG", EDGES),
    ]


def fitted(data: Array, covariance: Array, model: Array) -> Array:
    """Return σ8 and its error, with one bias. The model is for σ8 = 0.8, and scales as σ8²."""
    white, powers = np.linalg.inv(np.linalg.cholesky(covariance)), np.repeat([2, 1], len(data) // 2)
    found = least_squares(
        lambda x: white @ (model * (x[0] / 0.8) ** 2 * x[1] ** powers - data), [0.8, 1.5]
    )
    return np.array([found.x[0], np.linalg.inv(found.jac.T @ found.jac)[0, 0] ** 0.5])


def _sigma8(settings: MockSettings, table: catweights.WeightTable, catalogs: Catalogs) -> Array:
    """Annotate a field's files, and return σ8 and its error with each b(z): (2, 2)."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch) / f"{name}.fits" for name in ("lenses", "randoms")]
        for path in paths:
            fitsio.write(path, catalogs[path.stem])
            catweights.annotate(table, path, in_place=True)
        lenses, randoms = map(fitsio.read, paths)
    measured = _measured(lenses, randoms, catalogs["shapes"])
    return np.array(
        [fitted(*measured, model_of(settings, randoms, each)) for each in (True, False)]
    )


def table_of(settings: MockSettings) -> catweights.WeightTable:
    """Return the matched columns, which are made for the assumed b(z)."""
    weights = {"marginalise": ["bias_evolution"], "ell": "auto"}
    measure = {"theta_arcmin": EDGES[[0, -1]].tolist(), "bins": len(EDGES) - 1}
    with config_of(settings, weights=weights, measure=measure) as config:
        return catweights.compute_weights(config)


def analyse_sky(settings: MockSettings, sky_number: int, fields: int) -> list[Array]:
    """Return each field's fits."""
    table = table_of(settings)
    return [_sigma8(settings, table, each) for each in fields_of(settings, sky_number, fields)]


def summary(settings: MockSettings, outcomes: Sequence[Array]) -> Table:
    """Return σ8's offset with each bias, and the shift between them."""
    (true, assumed), errors = np.transpose(outcomes, (2, 1, 0))
    offsets = {
        "with the true b(z)": true - settings.sigma8,
        f"with one that rises by {settings.bias_rise:.0%} too little": assumed - settings.sigma8,
        "the shift between them": assumed - true,
    }
    rows = [
        [name, f"{each.mean():+.2f} ± {each.std(ddof=1) / len(each) ** 0.5:.2f}"]
        for name, each in zip(offsets, np.array([*offsets.values()]) / errors.mean(), strict=True)
    ]
    title = f"σ8 from {len(outcomes)} mocks, whose mean error is {errors.mean():.3f}"
    return Table(title, ["", "offset / error"], rows)
