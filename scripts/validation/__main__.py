"""Run the whole chain on seeded mocks, and print how it compares with the truth."""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from catweights.mock.settings import MockSettings
from scripts.validation import (
    bias,
    blinding,
    completeness,
    counter,
    defaults,
    designs,
    effects,
    ensemble,
    errors,
    evolution,
    findings,
    nbody,
    pipeline,
    projected,
    redshifts,
    sdss,
)
from scripts.validation.mocks import FIELD_CENTRES
from tests.helpers import PUBLIC, ROOT

_DENSE = {"projected": True, "flux_limited": True, "nbar": 3e-5, "bias": 1.3, "randoms_per_lens": 4}
_UNEVEN = _DENSE | {"area_deg2": 400.0, "completeness": (0.4, 0.7, 0.9)}
SUITES = {
    "defaults": {"area_deg2": 500.0, "nbar": 6e-4, "sources": 45_000, "source_bins": 3}
    | {"sigma_e": 0.003},
    "nbody": {},
    "findings": {"area_deg2": 200.0, "nside": 256, "completeness": (0.5, 0.9), "depth": 0.3}
    | {"sources": 4000, "sigma_e": 0.003},
    "sky": {"magnification": 2.5, "ia_amplitude": 1.0, "mask": 0.1, "depth": 0.3},
    "cuts": {},
    "photo-z": {"z_error": 0.03},
    "flux-limited": {"flux_limited": True, "nbar": 3e-5, "bias": 1.5},
    "two-caps": {"two_caps": True, "area_deg2": 1200.0},
    # A few quiet sources stand for a deep survey, since the near lenses pair with many of them.
    "projected": {
        "projected": True,
        "flux_limited": True,
        "nbar": 5e-6,
        "bias": 1.5,
        "sources": 6000,
        "sigma_e": 0.005,
    },
    "projected-dense": {
        "projected": True,
        "flux_limited": True,
        "nbar": 2e-5,
        "bias": 1.5,
        "sources": 6000,
        "sigma_e": 0.005,
        "mask": 0.1,
        "depth": 0.3,
    },
    "completeness": _UNEVEN,
    "errors": _UNEVEN,
    "counter": _DENSE
    | {"area_deg2": 60.0, "randoms_per_lens": 12, "sources": 120_000, "sigma_e": 0.09},
    "evolution": {"bias_rise": 0.6},
    "pipeline": {"bias_rise": 0.4, "nbar": 2e-4, "sigma_e": 0.003},
    "referee": {"two_caps": True, "area_deg2": 1200.0, "sigma_e": 0.004},
    "bias": {"projected": True, "area_deg2": 100.0, "nbar": 2e-4, "sources": 1000},
    "redshifts": {"projected": True, "sources": 1000},
    "sdss": {},
    "designs": {},
    "blinding": {},
    "effects": {"area_deg2": 2000.0, "sources": 60_000},
    # On less sky, scattering the redshifts alone moves σ8 at random by more than is to be tested.
    "scatter": {"area_deg2": 8000.0, "sources": 240_000, "z_error": 0.03},
}
# These suites start at 30′, so the cuts are half as large again as the default ones.
CONFIG_KEYS = {"cuts": {"scales": {"clustering": 12, "lensing": 9}, "model": {"point_mass": True}}}


def main() -> None:
    """Run one suite."""
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES, default="sky")
    parser.add_argument("--mocks", type=int, default=100)
    parser.add_argument("--exact", action="store_true", help="also count with tolerance = 0")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of about 2 GB each")
    parser.add_argument("--patches", type=int, default=20, help="in the suite errors")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--results",
        type=Path,
        default=ROOT / "build/validation",
        help="where the suite defaults keeps its pair counts, to resume or to fit them again",
    )
    arguments = parser.parse_args()
    usual = {"seed": arguments.seed, "randoms_per_lens": 2, "sources": 20_000, "sigma_e": 0.01}
    usual |= {"magnification": 1.0, "ia_amplitude": 0.0}
    settings = MockSettings(**usual | SUITES[arguments.suite])
    if arguments.suite == "nbody":
        print(nbody.summary())
        return
    if arguments.suite == "blinding":
        print(blinding.over_keys(arguments.mocks))
        return
    if arguments.suite == "bias":
        print(bias.false_alarms(settings, arguments.mocks))
        return
    if arguments.suite == "redshifts":
        print(redshifts.false_alarms(settings, arguments.mocks))
        return
    if arguments.suite == "sdss":
        print(sdss.summary(PUBLIC / "sdss"))
        return
    if arguments.suite == "designs":
        print(designs.sweep(arguments.mocks, arguments.seed))
        return
    if arguments.suite == "referee":
        print(evolution.referee(settings))
        return
    if arguments.suite in ("effects", "scatter"):
        is_effects = arguments.suite == "effects"
        print((effects.strong_effects if is_effects else effects.scattered_redshifts)(settings))
        return
    per_sky = len(FIELD_CENTRES) // (2 if settings.two_caps or arguments.suite == "findings" else 1)
    sizes = [min(per_sky, arguments.mocks - done) for done in range(0, arguments.mocks, per_sky)]
    own_suite = projected if settings.projected else evolution
    named = {
        "completeness": completeness,
        "counter": counter,
        "defaults": defaults,
        "errors": errors,
        "findings": findings,
        "pipeline": pipeline,
    }
    own_suite = named.get(arguments.suite, own_suite)
    has_own = settings.projected or settings.bias_rise or arguments.suite in named
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        work = partial(
            ensemble.analyse_sky, settings, CONFIG_KEYS.get(arguments.suite, {}), arguments.exact
        )
        if has_own:
            work = partial(own_suite.analyse_sky, settings)
        if own_suite is defaults:
            work = partial(work, arguments.results)
        if own_suite is errors:
            work = partial(work, patches=arguments.patches)
        outcomes = [each for sky in pool.map(work, range(len(sizes)), sizes) for each in sky]
    if has_own:
        print(own_suite.summary(settings, outcomes))
        return
    print(ensemble.summary(settings, [each[0] for each in outcomes]))
    print(ensemble.against_analytic([each[0] for each in outcomes]))
    print(ensemble.unlike_mocks([each[0] for each in outcomes]))
    if arguments.exact:
        print(ensemble.against_exact(outcomes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["CATWEIGHTS_CACHE"]:
        main()
