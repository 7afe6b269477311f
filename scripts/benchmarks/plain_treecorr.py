"""What `catweights measure` counts, written as a TreeCorr user would, with exact bins."""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import fitsio
import treecorr

folder = Path(sys.argv[1])
lenses, randoms = (fitsio.read(folder / f"{name}.fits") for name in ("lenses", "randoms"))
shapes = fitsio.read(sys.argv[2])
edges = json.loads((folder / "results.json").read_text())["theta_edges_arcmin"]
binning = {"min_sep": edges[0], "max_sep": edges[-1], "nbins": len(edges) - 1}
binning |= {"sep_units": "arcmin", "bin_slop": 0}
binning |= {"var_method": "jackknife", "cross_patch_weight": "match"}


def catalog(rows: Any, **extras: Any) -> Any:
    return treecorr.Catalog(
        ra=rows["RA"], dec=rows["DEC"], ra_units="deg", dec_units="deg", **extras
    )


def weighted(column: str | None, low: float = 0, high: float = 1) -> list[Any]:
    parts = [rows[(rows["Z"] >= low) & (rows["Z"] < high)] for rows in (lenses, randoms)]
    return [catalog(rows, w=column and rows[column], patch_centers=centres) for rows in parts]


def pairs(first: Any, second: Any = None) -> Any:
    counts = treecorr.NNCorrelation(binning)
    counts.process(first, second, corr_only=True)
    return counts


def w_theta(data: Any, random: Any) -> Any:
    return pairs(data).calculateXi(rr=pairs(random), dr=pairs(data, random))[0]


def gamma_t(data: Any, random: Any) -> Any:
    around = [treecorr.NGCorrelation(binning, angle_slop=0.025) for _ in range(2)]
    for counts, centre in zip(around, (data, random), strict=True):
        counts.process(centre, sources, corr_only=True)
    return around[0].calculateXi(rg=around[1])[0]


centres = str(folder / "patch_centres.fits")
sources = catalog(shapes, g1=shapes["E1"], g2=shapes["E2"], patch_centers=centres)
wide = {
    "w_theta": w_theta(*weighted("WEIGHT_GG_SIGMA8")).tolist(),
    "gamma_t": gamma_t(*weighted("WEIGHT_GK_SIGMA8")).tolist(),
}
spans = list(itertools.pairwise([0.2, 0.3, 0.4, 0.5, 0.6, 0.7]))
slices = [weighted(None, *span) for span in spans]
for pair in slices:
    w_theta(*pair)
    gamma_t(*pair)
for (d1, r1), (d2, r2) in itertools.combinations(slices, 2):
    pairs(d1, d2).calculateXi(rr=pairs(r1, r2), dr=pairs(d1, r2), rd=pairs(r1, d2))
(folder / "plain.json").write_text(json.dumps(wide))
