import numpy as np
import pytest

import catweights
from catweights import InputError
from catweights.survey.inputs import Inputs
from tests.helpers import paper_config


def positions(catalog):
    (rows,) = Inputs(catweights.load_config(paper_config()), catalog).lenses.blocks()
    return rows["ra"], rows["dec"]


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("10:20:30.6", "-00:12:36.0"),
        ("10 20 30.6", "−00 12 36"),
        ("10h20m30.6s", "-0d12m36s"),
        ("10h 20m 30s.6", "-00°12'36\""),
        ("10:20.51", "-00°12′36″"),
        ("155d07m39s", "-00:12.6"),
        ("155:07:39", "-0.21"),
    ],
)
def test_each_spelling_reads_the_same_before_and_after_annotating(
    table, tmp_path, ra, dec, separator
):
    lines = [["RA", "DEC", "Z"], *[[ra, dec, "0.3"]] * 3]
    (tmp_path / "a.csv").write_text("\n".join(map(separator.join, lines)))
    catweights.annotate(table, tmp_path / "a.csv", tmp_path / "a.fits")
    for name in ("a.csv", "a.fits"):
        np.testing.assert_allclose(positions(tmp_path / name), [[155.1275] * 3, [-0.21] * 3])


def test_one_row_beyond_24_puts_them_all_in_degrees():
    rows = {"RA": np.array(["10:30:00", "30:00:00"]), "DEC": np.ones(2), "Z": np.full(2, 0.3)}
    assert positions(rows)[0].tolist() == [10.5, 30]
    with pytest.raises(InputError, match="'10:61:00', which is neither a number nor an angle"):
        positions(rows | {"RA": np.array(["10:61:00", "1:00:00"])})
