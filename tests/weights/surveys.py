"""The four surveys of tests/reference/baselines.json."""

import numpy as np

from tests.helpers import changed, paper_config, reference

BASELINES = reference("baselines")
FOR_THE_FIT = {"marginalise": ["bias"], "ell": "auto"}


def baseline_config(name, folder, **changes):
    own = BASELINES[name]
    edges, path = own["z_edges"], folder / f"{name}.txt"
    np.savetxt(path, np.c_[edges[:-1], edges[1:], own["nbar"]], header="z_low z_high nbar")

    def given(*keys):
        return {key: own[key] for key in keys if key in own}

    config = paper_config(
        lenses={"nbar": None, "nz": path, "nz_values": "nbar"}
        | given("z_edges", "bias", "bias_z_pivot"),
        sources=given("z0", "density_arcmin2", "sigma_e"),
        weights=given("fkp_p0"),
    )
    return changed(config, **changes)
