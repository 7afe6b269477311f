"""A finished set of pair sums, and its file."""

from dataclasses import dataclass

from catweights.base.arrays import Array, Record
from catweights.base.errors import InputError
from catweights.base.output import PathLike
from catweights.config.analysis import MeasureSettings
from catweights.measure.trees import theta_edges
from catweights.tables.fits.archive import Archive, read_archive, write_archive
from catweights.weights.table import Weight, WeightTable

FORMAT = 1
_KIND = "measurement"


@dataclass(frozen=True, eq=False)
class Measurement:
    """Pair sums by jackknife patch, from which every estimate follows without counting again.

    Pass it to `check_measurement`, `fit` or `export`. docs/formats.md describes its content.
    """

    table: WeightTable
    sums: dict[str, Array]
    record: Record

    @property
    def settings(self) -> MeasureSettings:
        """The settings that it was counted with."""
        return MeasureSettings(**self.record["settings"])

    @property
    def theta_edges(self) -> Array:
        """The edges of the angular bins in arcminutes."""
        return theta_edges(self.settings)

    @property
    def source_bins(self) -> int:
        """The number of source bins measured, which is 0 without shapes."""
        return len(self.record["sources"])

    @property
    def weights(self) -> list[Weight]:
        """The table's weights that were measured: none that is all zero, or lacks shapes."""
        usable = (weight for weight in self.table.weights if weight.signs)
        return [weight for weight in usable if weight.source is None or self.source_bins]


def write_measurement(measurement: Measurement, path: PathLike) -> None:
    """Write the sums and their record."""
    cards = {"CATWID": (measurement.table.fingerprint, "fingerprint of the weight table")}
    record = {**measurement.record, "fingerprint": measurement.table.fingerprint}
    write_archive(path, Archive(record, {}, measurement.sums), _KIND, FORMAT, cards, overwrite=True)


def read_measurement(path: PathLike, table: WeightTable) -> Measurement:
    """Read the sums that were measured with this weight table."""
    archive = read_archive(path, _KIND, FORMAT, "catweights measure")
    if archive.record["fingerprint"] != table.fingerprint:
        raise InputError(
            f"{path} was measured with another weight table than the one beside it. "
            "Run `catweights measure` again."
        )
    return Measurement(table, archive.images, archive.record)
