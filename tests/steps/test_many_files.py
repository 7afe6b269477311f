"""Many files are one sample, whatever their names, order or number."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.annotation import plan
from catweights.base.arrays import stream
from catweights.measure.measurement import write_measurement
from catweights.steps.folder import RunFolder
from tests.helpers import small_survey, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")


def split_randoms(folder, names, columns=("RA", "DEC", "W")):
    catalogs = small_survey()
    del catalogs["sources"]
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        Table(catalogs["randoms"])[columns][index :: len(names)].write(folder / name)
    return write_survey(folder, catalogs, lenses={"randoms": names})


def kinds(results):
    return [each["kind"] for each in results["health"]]


def test_draws_follow_a_files_rows_and_not_its_name_or_company(table, tmp_path):
    names = ["a.fits", "b.fits", "c.fits"]
    split_randoms(tmp_path, names)
    Table.read(tmp_path / "a.fits")["W", "DEC", "RA"].write(tmp_path / "copy.csv")

    def drawn(chosen, folder):
        paths = [tmp_path / name for name in chosen]
        done = catweights.annotate(table, paths, f"{tmp_path}/{folder}/", draw_z_seed=0)
        return [Table.read(each.target)["Z_DRAWN"].tolist() for each in done]

    together = drawn(names, "together")
    assert abs(np.corrcoef(together) - np.eye(3)).max() < 0.2
    assert [drawn([name], "alone")[0] for name in names] == together
    assert drawn(["c.fits", "copy.csv"], "others") == [together[2], together[0]]


def test_a_run_whose_files_share_their_draws_has_a_finding_until_it_is_run_again(
    tmp_path, monkeypatch
):
    config, out = split_randoms(tmp_path, ["a.fits", "b.fits"]), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(plan, "draws_for", lambda _, seed, __: stream("drawn redshifts", seed))
        assert kinds(catweights.run(config, out)) == ["shared_draws"]
    assert kinds(catweights.check_run(out)) == ["shared_draws"]
    # As version 0.2.0 left it.
    stored = RunFolder(out).stored_measurement()
    unexamined = replace(stored, metadata=replace(stored.metadata, health=()))
    write_measurement(unexamined, out / "measurement.fits")
    assert kinds(catweights.check_run(out)) == ["shared_draws"]
    assert kinds(catweights.run(config, out, overwrite=True)) == []


@pytest.mark.parametrize(
    ("names", "outputs"),
    [
        (["NGC/r.fits", "SGC/r.fits"], ["NGC_r.fits", "SGC_r.fits"]),
        (["r.csv", "r.ecsv", "old/r.fits"], ["csv_r.fits", "ecsv_r.fits", "old_r.fits"]),
    ],
)
def test_files_of_one_name_are_one_sample(tmp_path, names, outputs):
    config = split_randoms(tmp_path, names, ("RA", "DEC", "W", "Z"))
    found = catweights.run(config, tmp_path / "many")["checks"]["sigma8"]["w_theta"]["wide"]
    assert sorted(path.name for path in (tmp_path / "many/randoms").iterdir()) == outputs
    one = catweights.run(write_survey(tmp_path), tmp_path / "one")
    np.testing.assert_allclose(found, one["checks"]["sigma8"]["w_theta"]["wide"], atol=1e-6)


def test_some_files_may_have_drawn_redshifts_and_others_their_own(tmp_path):
    config = split_randoms(tmp_path, ["a.fits", "b.fits"], ("RA", "DEC", "W", "Z"))
    Table.read(tmp_path / "b.fits")["RA", "DEC", "W"].write(tmp_path / "b.fits", overwrite=True)
    with pytest.raises(catweights.InputError, match=r"b\.fits has no redshifts.*--draw-z"):
        catweights.run(config, tmp_path / "out")
    table = catweights.compute_weights(config)
    catweights.annotate(table, tmp_path / "b.fits", in_place=True, draw_z_seed=0)
    assert catweights.run(config, tmp_path / "out")["verdict"]["passed"]
    assert catweights.measure_run(tmp_path / "out").metadata.randoms.rows > 1400
