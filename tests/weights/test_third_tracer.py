"""A statistic of one more tracer needs only its description: here, lenses with a map of κ."""

from dataclasses import replace

import numpy as np
import pyccl
import pytest

import catweights
from catweights.probes import ANGULAR, GAMMA_T
from catweights.theory.bins import AngularBins
from catweights.theory.derivatives import point_masses
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey
from catweights.theory.tracers import SOURCE_KERNELS, shear
from catweights.weights.design import design_table
from catweights.weights.forecast import Planned
from tests.helpers import paper_config, survey_of
from tests.oracles import ccl_correlation, ccl_cosmology
from tests.weights.surveys import MATCHED

CONFIG = paper_config(weights=MATCHED, model={"point_mass": True})
EDGES = np.geomspace(10, 100, 5)
BINS = AngularBins(EDGES[:-1], EDGES[1:])
W_KAPPA = replace(
    GAMMA_T, name="w_kappa", spectrum="gc", bessel_order=0, tracer="kappa", column="WEIGHT_GC"
)


class SurveyWithKappa(Survey):
    statistics = replace(ANGULAR, members=(*ANGULAR, W_KAPPA))


@pytest.fixture
def surveys(monkeypatch):
    """The paper's survey, and the same with a map of its sources' κ that has its own noise."""
    monkeypatch.setitem(SOURCE_KERNELS, "kappa", (shear,))
    plain = survey_of(CONFIG)
    kappa = replace(plain.sources[0], survey="map", tracer="kappa")
    return plain, SurveyWithKappa(**vars(plain) | {"sources": (*plain.sources, kappa)})


def test_its_model_matches_pyccl_and_has_no_point_mass(surveys):
    projection = Projection(surveys[1])
    slices = slice_observables(projection)
    cosmo, z = ccl_cosmology(projection.survey.cosmology), np.linspace(0.4, 0.5, 400)
    volume = cosmo.comoving_radial_distance(1 / (1 + z)) ** 2 / cosmo.h_over_h0(1 / (1 + z))
    bias = 2 * cosmo.growth_factor(1 / 1.45) / cosmo.growth_factor(1 / (1 + z))
    lenses = pyccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(z, volume), bias=(z, bias))
    z = np.linspace(0.1, 3.5, 1000)
    sources = pyccl.WeakLensingTracer(cosmo, dndz=(z, z**2 * np.exp(-3 * z)))
    is_kappa = slices.rows_of(projection.survey, W_KAPPA)
    expected = ccl_correlation(cosmo, lenses, sources, "NN", EDGES)
    np.testing.assert_allclose(BINS.mean(projection, slices)[is_kappa][2], expected, 0.01)
    assert not point_masses(projection, slices, BINS)[:, is_kappa].any()


def test_it_gets_a_matched_column_and_lowers_the_error(surveys):
    settings = catweights.load_config(CONFIG).weights
    tables = [design_table(survey, settings, Planned(BINS, 0.0))[0] for survey in surveys]
    assert tables[1].columns == [*tables[0].columns, "WEIGHT_GC_SIGMA8_MAP"]
    without, with_it = (table.provenance["forecast"] for table in tables)
    for kind in ("tomographic", "weighted", "wide"):
        assert with_it["fit_errors"]["sigma8"][kind] < without["fit_errors"]["sigma8"][kind]
    assert abs(with_it["fit"]["bias_evolution"]["weighted"]) < 0.05
