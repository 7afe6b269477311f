"""`annotate --as`."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import command, with_values, write_survey

FKP = {"WEIGHT_FKP": "WEIGHT_GG_SIGMA8"}


@pytest.fixture
def source(tmp_path):
    columns = {"Z": np.linspace(0.1, 0.8, 30), "weight_fkp": np.linspace(0, 1, 30, dtype="f4")}
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.comments["TTYPE2"] = "1 / (1 + nP)"
    hdu.writeto(tmp_path / "in.fits")
    return tmp_path / "in.fits"


def test_the_column_takes_the_name_and_the_old_one_keeps_its_bytes(table_file, source, tmp_path):
    line = ("annotate", table_file, source, "-o", tmp_path / "out.fits")
    assert command(*line, "--as", "WEIGHT_FKP=WEIGHT_GG_SIGMA8").returncode == 0
    rows, header = fits.getdata(tmp_path / "out.fits", header=True)
    np.testing.assert_array_equal(rows["WEIGHT_FKP"], rows["WEIGHT_GG_SIGMA8"])
    assert rows["WEIGHT_FKP_ORIGINAL"].tobytes() == fits.getdata(source)["weight_fkp"].tobytes()
    assert (header["CATWA1"], header["CATWO1"]) == (
        "WEIGHT_FKP=WEIGHT_GG_SIGMA8",
        "weight_fkp_ORIGINAL",
    )
    assert header.comments["TTYPE2"] == "1 / (1 + nP)"


@pytest.mark.parametrize("write_as", [FKP, None])
def test_annotating_again_never_loses_the_original(table, source, tmp_path, write_as):
    first, again, direct = (tmp_path / f"{name}.fits" for name in ("first", "again", "direct"))
    catweights.annotate(table, source, first, write_as=FKP)
    catweights.annotate(table, first, again, overwrite=True, write_as=write_as)
    catweights.annotate(table, source, direct, write_as=write_as)
    assert fits.getdata(again).names == fits.getdata(direct).names
    assert fits.getdata(again).tobytes() == fits.getdata(direct).tobytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"write_as": FKP, "output": None, "in_place": True}, "never works in place"),
        ({"write_as": {"W": "WEIGHT_WP_SIGMA8"}}, "no such column"),
        ({"write_as": {"W": "COMP*WEIGHT_GG_SIGMA8"}}, "no one column 'COMP'"),
        ({"write_as": {"z": "WEIGHT_GG_SIGMA8"}}, "displace the redshifts"),
        ({"write_as": {"A'B": "WEIGHT_GG_SIGMA8"}}, "cannot write"),
        ({"write_as": {"WEIGHT_GK_SIGMA8": "WEIGHT_GG_SIGMA8"}}, "cannot write"),
    ],
)
def test_an_unsafe_alias_is_refused_and_nothing_is_written(table, source, options, message):
    before = source.read_bytes()
    with pytest.raises(InputError, match=message):
        catweights.annotate(table, source, **{"output": source.with_name("out.fits")} | options)
    assert source.read_bytes() == before and list(source.parent.iterdir()) == [source]


def test_a_weight_whose_sign_is_in_another_column_is_refused(table, source):
    signed = with_values(table, [1, 1, -1, 1, 1], [1] * 5)
    with pytest.raises(InputError, match="changes sign"):
        catweights.annotate(signed, source, source.with_name("out.fits"), write_as=FKP)


def test_run_refuses_a_file_whose_column_has_changed_its_meaning(table, tmp_path):
    config, lenses = write_survey(tmp_path), tmp_path / "lenses_in.fits"
    catweights.annotate(table, lenses, tmp_path / "as.fits", write_as={"W": "WEIGHT_GG_SIGMA8"})
    (tmp_path / "as.fits").replace(lenses)
    with pytest.raises(InputError, match="moved a column to W_ORIGINAL"):
        catweights.run(config, tmp_path / "run")


@pytest.mark.parametrize("ending", [".fits", ".h5", ".parquet"])
def test_no_step_takes_our_column_for_the_survey_weight(tmp_path, ending):
    config = catweights.load_config(write_survey(tmp_path)).model_dump()
    table = catweights.compute_weights(config)
    own, moved, randoms = (tmp_path / each for each in (f"own{ending}", f"as{ending}", "ran.fits"))
    Table.read(tmp_path / "lenses_in.fits").write(own, **({"path": "t"} if ending == ".h5" else {}))
    catweights.annotate(table, own, moved, write_as={"W": "W*WEIGHT_GK_SIGMA8"}, keep_format=True)
    catweights.annotate(table, config["lenses"]["randoms"], randoms)
    config["lenses"]["catalog"] = moved
    steps = (
        lambda: catweights.compute_weights(config),
        lambda: catweights.measure_catalogs(config, table, randoms=randoms),
        lambda: catweights.run(config, tmp_path / "run"),
    )
    for step in steps:
        with pytest.raises(InputError, match="moved a column to W_ORIGINAL"):
            step()
    config["lenses"]["weight"] = "W_ORIGINAL"
    assert catweights.compute_weights(config).columns == table.columns
    # Its own copy would have the names back as they were.
    with pytest.raises(InputError, match="moved a column to W_ORIGINAL"):
        catweights.run(config, tmp_path / "run")


def test_a_name_that_the_file_lacks_is_said_to_be_new(table, source, tmp_path, caplog):
    caplog.set_level("INFO", "catweights")
    catweights.annotate(table, source, tmp_path / "a.fits", write_as=FKP)
    assert "adds a new one" not in caplog.text
    misspelt = {"WEIGHT_FPK": "WEIGHT_GG_SIGMA8"}
    catweights.annotate(table, source, tmp_path / "b.fits", write_as=misspelt)
    assert "no column WEIGHT_FPK" in caplog.text


def test_a_product_takes_the_users_own_values_however_often_it_is_made(table, source, tmp_path):
    write_as = {"WEIGHT_FKP": "WEIGHT_FKP * weight_gk_sigma8"}
    catweights.annotate(table, source, tmp_path / "a.fits", write_as=write_as)
    catweights.annotate(
        table, tmp_path / "a.fits", tmp_path / "b.fits", write_as=write_as, overwrite=True
    )
    own = fits.getdata(source)["weight_fkp"]
    for rows in (fits.getdata(tmp_path / name) for name in ("a.fits", "b.fits")):
        np.testing.assert_array_equal(rows["WEIGHT_FKP"], own * rows["WEIGHT_GK_SIGMA8"])
        np.testing.assert_array_equal(rows["WEIGHT_FKP_ORIGINAL"], own)


def test_displacing_the_completeness_weight_is_refused_and_the_product_offered(table, tmp_path):
    Table({"Z": [0.3], "WEIGHT": [1.2]}).write(source := tmp_path / "in.fits")
    target = tmp_path / "a.fits"
    with pytest.raises(InputError, match="completeness") as refusal:
        catweights.annotate(table, source, target, write_as={"WEIGHT": "WEIGHT_GK_SIGMA8"})
    assert not target.exists()
    name, product = str(refusal.value).split("--as '")[1].split("'")[0].split("=")
    catweights.annotate(table, source, target, write_as={name: product})
    rows = fits.getdata(target)
    assert rows["WEIGHT"] == 1.2 * rows["WEIGHT_GK_SIGMA8"]


@pytest.mark.parametrize(
    ("names", "rows", "is_restored"),
    [
        (["Z", "WEIGHT_ORIGINAL", "WEIGHT"], slice(None), True),
        (["Z", "WEIGHT_ORIGINAL", "WEIGHT", "WEIGHT_GK_SIGMA8"], slice(1, None), True),
        (["Z", "WEIGHT_ORIGINAL", "WEIGHT"], slice(1, None), False),
        (["Z", "WEIGHT", "WEIGHT_GK_SIGMA8"], slice(None), False),
    ],
)
def test_a_product_is_undone_or_stays_marked(table, tmp_path, names, rows, is_restored):
    write_as, path = {"WEIGHT": "WEIGHT*WEIGHT_GK_SIGMA8"}, tmp_path / "trimmed.fits"
    (own := Table({"Z": [0.3, 0.4, 0.5], "WEIGHT": [1.1, 1.2, 1.3]})).write(tmp_path / "in.fits")
    catweights.annotate(table, tmp_path / "in.fits", tmp_path / "as.fits", write_as=write_as)
    (trimmed := Table.read(tmp_path / "as.fits")[names][rows]).write(path)
    other = with_values(table, [1, 2, 3, 2, 1], [2] * 5)
    for _ in range(2):
        catweights.annotate(other, path, in_place=True, overwrite=True)
        found = Table.read(path)
        assert (
            found["WEIGHT"].tolist() == (own[rows] if is_restored else trimmed)["WEIGHT"].tolist()
        )
        assert ("CATWA1" in found.meta) == ("CATWO1" in found.meta) == (not is_restored)
    if not is_restored:
        with pytest.raises(InputError, match="no longer be undone"):
            catweights.annotate(table, path, tmp_path / "b.fits", write_as=write_as, overwrite=True)
