"""The part of a column that follows the density expected at each row. It needs only numpy."""

from dataclasses import dataclass

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Local:
    """The factor scale / (1 + n P) on every column, with n from [lenses] local_nbar.

    Each array has a value for each cell in redshift.

    Attributes:
        formula: that key.
        edges: of the cells, (cells + 1,).
        nbar: the mean of n over the footprint, in h³/Mpc³.
        power: P, the galaxy power at the effective scale in (Mpc/h)³.
        scale: what keeps the weighted number of lenses in each cell as it was.
        clustering: the further factor on a clustering column that does the same for their pairs.
    """

    formula: str
    edges: Array
    nbar: Array
    power: Array
    scale: Array
    clustering: Array

    def _cells(self, z: Array) -> Array:
        return np.asarray(np.searchsorted(self.edges[1:-1], z, "right"))

    def factor(self, z: Array, nbar: Array, may_lack: bool = False) -> Array:
        """Return it for some rows. Outside the cells it is 1, whatever the density.

        A row without a density is refused, or with `may_lack` gets 0.
        """
        cells, is_inside = self._cells(z), (z >= self.edges[0]) & (z < self.edges[-1])
        is_used = is_inside & _is_density(nbar) if may_lack else is_inside
        require_densities(nbar[is_used], self.formula)
        factors = self.scale[cells] / (1 + np.where(is_used, nbar, 0) * self.power[cells])
        return np.asarray(np.where(is_used, factors, ~is_inside))

    def on_clustering(self, z: Array) -> Array:
        """Return the further factor on a clustering column."""
        return np.asarray(self.clustering[self._cells(z)])


def _is_density(nbar: Array) -> Array:
    return np.asarray((nbar > 0) & (nbar <= limits.NBAR))


def require_densities(nbar: Array, formula: str) -> None:
    """Refuse a value that no sample's density can have."""
    if (is_absurd := ~_is_density(nbar)).any():
        raise InputError(
            f"[lenses] local_nbar = {formula!r} is {nbar[is_absurd][0]:g} for a row within the "
            "slices, which is no density in h³/Mpc³. Mend that column or the key."
        )
