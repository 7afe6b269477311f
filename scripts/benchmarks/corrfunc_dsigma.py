"""The weighted wide bin alone, as a team would measure it: w_p by Corrfunc, and ΔΣ by dsigma."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import fitsio
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from Corrfunc.mocks import DDrppi_mocks
from dsigma.precompute import precompute
from dsigma.stacking import excess_surface_density

folder, cores = Path(sys.argv[1]), os.cpu_count()
lenses, randoms = (Table.read(folder / f"{name}.fits") for name in ("lenses", "randoms"))
edges = np.array(json.loads((folder / "results.json").read_text())["r_edges_mpc_h"])
cosmology = FlatLambdaCDM(H0=100, Om0=0.3)
grid = np.linspace(0, 1, 1000)


def pairs(first: Any, second: Any = None) -> Any:
    columns = {}
    for number, rows in enumerate([first] if second is None else [first, second], 1):
        weights = np.array(rows["WEIGHT_WP_SIGMA8"], float)
        columns |= {
            f"RA{number}": np.array(rows["RA"], float),
            f"DEC{number}": np.array(rows["DEC"], float),
            f"CZ{number}": np.interp(rows["Z"], grid, cosmology.comoving_distance(grid).value),
            f"weights{number}": weights / weights.sum(),
        }
    options = {"is_comoving_dist": True, "weight_type": "pair_product"}
    found = DDrppi_mocks(second is None, 1, cores, 100, edges, **columns, **options)
    return (found["npairs"] * found["weightavg"]).reshape(len(edges) - 1, -1)


rr = pairs(randoms)
w_p = 2 * ((pairs(lenses) - 2 * pairs(lenses, randoms) + rr) / rr).sum(axis=1)

shapes, z = fitsio.read(sys.argv[2]), np.arange(0.105, 3.5, 0.01)
sources = Table(
    {"ra": shapes["RA"], "dec": shapes["DEC"], "e_1": shapes["E1"], "e_2": shapes["E2"]}
)
sources["w"], sources["z_bin"] = 1.0, 0
nz = Table({"z": z, "n": (z**2 * np.exp(-z / 0.33))[:, None]})
around = [
    precompute(
        Table({"ra": rows["RA"], "dec": rows["DEC"], "z": rows["Z"], "w_sys": weights}),
        sources,
        edges,
        table_n=nz,
        cosmology=cosmology,
        n_jobs=cores,
    )
    for rows, weights in ((rows, rows["WEIGHT_DS_SIGMA8"]) for rows in (lenses, randoms))
]
delta_sigma = excess_surface_density(*around, random_subtraction=True).value
(folder / "plain.json").write_text(
    json.dumps({"w_p": w_p.tolist(), "delta_sigma": delta_sigma.tolist()})
)
