"""What a weight table was made from, and what it is forecast to achieve."""

from dataclasses import dataclass, field

from catweights.base.arrays import Array
from catweights.base.records import Record, from_record
from catweights.config.analysis import WeightSettings
from catweights.theory.description import Survey
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Versions:
    """The software that made a table."""

    catweights: str
    camb: str


@dataclass(frozen=True)
class Gain:
    """Fisher errors with and without weights.

    Attributes:
        share_kept: of the information, by the weights of one multipole.
        marginalised: every parameter's error, in the "tomographic" and "compressed" analyses.
        errors: with the other parameters fixed, by parameter, analysis and recipe. None
            where an analysis does not respond to the parameter.
    """

    share_kept: float
    marginalised: dict[str, Array]
    errors: dict[str, dict[str, dict[str, float | None]]]


@dataclass(frozen=True)
class Origin:
    """The config as it was written, and the size of each file that was read.

    Attributes:
        placeholders: the config's values that `init` had invented.
        warnings: those given while the table was made.
    """

    config: Record = field(default_factory=dict)
    file_bytes: dict[str, int] = field(default_factory=dict)
    placeholders: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Provenance:
    """The content of `WeightTable.provenance`, which stays plain so that annotating is light."""

    versions: Versions
    settings: WeightSettings
    ell: float
    survey: Survey
    forecast: Gain
    inputs: Origin


def provenance_of(table: WeightTable) -> Provenance:
    """Return what a table was made from."""
    return from_record(Provenance, table.provenance)
