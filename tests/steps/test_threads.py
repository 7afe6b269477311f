"""A first run, with an empty cache and on several threads."""

import os

import camb
import pytest

import catweights
from tests.helpers import clustered_survey, command, write_survey


def test_the_weights_are_those_of_one_thread(tmp_path):
    config = write_survey(tmp_path, clustered_survey(), cosmology={"omega_m": None})
    alone = catweights.compute_weights(config)
    assert "omega_m" in alone.provenance["survey"]["default_priors"]
    fresh = os.environ | {"OMP_NUM_THREADS": "2", "CATWEIGHTS_CACHE": str(tmp_path / "cache")}
    done = command("run", config, "-o", tmp_path / "run", figures=False, env=fresh)
    assert "Wrote" in done.stdout, done.stderr
    assert catweights.read_weights(tmp_path / "run/weights.fits").fingerprint == alone.fingerprint
    # The fiducial spectrum, and one on either side of it in σ8 and in Ω_m. None is wasted.
    assert len(list((tmp_path / "cache/camb").iterdir())) == 5


def test_an_error_of_camb_still_names_its_cause(tmp_path, monkeypatch):
    def fail(_):
        raise camb.CAMBError("no solution")

    monkeypatch.setattr(camb, "get_transfer_functions", fail)
    keys = {"cosmology": {"h": 0.6543}, "measure": {"threads": 2}}
    config = write_survey(tmp_path, clustered_survey(), **keys)
    with pytest.raises(catweights.InputError, match=r"CAMB cannot compute \[cosmology\]"):
        catweights.run(config, tmp_path / "run")
    assert not (tmp_path / "run/weights.fits").exists()
