"""`forecast` promises what an analytic `fit` of noiseless data then gives."""

import tomllib

import pytest
from astropy.table import Table

import catweights
from catweights.inference.omissions import EFFECTS
from tests.helpers import COMPILED, ROOT, changed
from tests.inference.skies import fit_of, noiseless

SAMPLES = ROOT / "data_samples"
KINDS = {
    "angular": {"patches": 16},
    "projected": {"patches": 16, "statistics": "projected", "r_mpc_h": [5, 30], "pi_max": 60},
}
CUTS = {"scales": {"clustering": 8, "lensing": 6}, "model": {"point_mass": True}}


def fit_without_noise(measurement, **effects):
    """Fit a sky that is the model itself, with some keys of [model] changed."""
    sky = noiseless(measurement, measurement.survey.with_effects(**effects))
    # The stored survey has no structure along the line of sight, which w_p's tests notice.
    return fit_of(sky, accept="coarse_redshifts")


@pytest.fixture(
    scope="module", params=[(kind, cut) for kind in KINDS for cut in (False, True)], ids=str
)
def outcomes(request):
    kind, has_cuts = request.param
    config = tomllib.loads((SAMPLES / "survey.toml").read_text())
    for keys in config.values():
        keys |= {key: SAMPLES / keys[key] for key in keys.keys() & {"catalog", "randoms", "nz"}}
    config = changed(config, measure=KINDS[kind] | COMPILED, model={"rsd": False})
    config = changed(config, **(CUTS if has_cuts else {}))
    table = catweights.compute_weights(config)
    catalogs = {name: Table.read(SAMPLES / f"{name}.fits") for name in ("lenses", "randoms")}
    for catalog in catalogs.values():
        catalog.update(table.evaluate(catalog["Z"]))
    measurement = catweights.measure_catalogs(config, table, **catalogs)
    return catweights.forecast(config, realisations=2), fit_without_noise(measurement), measurement


def test_the_errors_agree(outcomes):
    forecast, fit, _ = outcomes
    errors = forecast["errors"]["sigma8"]
    assert fit["best"][0] == pytest.approx(0.8, abs=1e-3)
    assert errors["weighted"] == pytest.approx(fit["error"][0], rel=0.05)
    uncompressed = fit["analyses"]["uncompressed"]["error"][0]
    assert errors["tomographic"] == pytest.approx(uncompressed, rel=0.05)
    if "error" in (wide := fit["analyses"]["weighted_wide"]):
        assert errors["wide"] == pytest.approx(wide["error"][0], rel=0.1)


def test_the_omitted_shifts_agree(outcomes):
    forecast, fit, _ = outcomes
    assert len(fit["omitted"]) >= 5
    assert forecast["omitted"] == pytest.approx(fit["omitted"], abs=0.1)


def test_the_realisations_are_of_the_same_fit(outcomes):
    forecast, *_ = outcomes
    errors = forecast["errors"]["sigma8"]
    found = {each["analysis"]: each["fisher"][0] for each in forecast["measurement_fits"][-3:]}
    kinds = {"weighted": "weighted", "uncompressed": "tomographic", "wide": "unweighted"}
    assert found == pytest.approx({key: errors[kind] for key, kind in kinds.items()}, rel=2e-3)


@pytest.mark.parametrize("outcomes", [("projected", False)], indirect=True, ids=str)
@pytest.mark.parametrize("key", ["rsd", "ia_amplitude", "bias_expansion"])
def test_a_sky_with_an_omitted_effect_moves_the_fit_by_that_much(outcomes, key):
    *_, measurement = outcomes
    moved = fit_without_noise(measurement, **EFFECTS[key].keys)
    assert (moved["best"][0] - 0.8) / moved["error"][0] == pytest.approx(
        moved["omitted"][key], 0.05
    )
