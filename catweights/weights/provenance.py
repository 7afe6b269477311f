"""What a weight table was made from, and what it is forecast to achieve."""

from dataclasses import dataclass, field

from catweights.base.arrays import Array
from catweights.base.records import IF_GIVEN, Record, from_record
from catweights.config.values import WeightChoices
from catweights.theory.survey import Sky, Survey
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Versions:
    """The software that made a table."""

    catweights: str
    camb: str


Errors = dict[str, dict[str, float | None]]
"""By parameter, each of the errors of `results.ForecastErrors`."""


@dataclass(frozen=True)
class PlannedFit:
    """The fit that some `Errors` are forecast for.

    Attributes:
        parameters: those that are free.
        bins: its angles or multipoles, in words.
        fkp_p0: P₀ of the standard clustering weight, in (Mpc/h)³.
        left_out: how many of the slices' points each key of [scales] removes.
        numbers: how many are fitted for each of the errors.
        bias_evolution: with each kind of weights, the first-order shift of a wide bin's σ8 in its
            errors, if ln b rises by 0.3 across the slices.
        loose: the free parameters that are too uncertain for a fit.
        slope_pivot: the redshift that σ8 is measured at, if `sigma8_slope` is free.
    """

    parameters: list[str]
    bins: str
    fkp_p0: float
    left_out: dict[str, int]
    numbers: dict[str, int] = field(default_factory=dict)
    bias_evolution: dict[str, float | None] = field(default_factory=dict)
    loose: list[str] = field(default_factory=list)
    slope_pivot: float | None = field(default=None, metadata=IF_GIVEN)


@dataclass(frozen=True)
class RecipeErrors:
    """Fisher errors in bands of ℓ, with and without weights.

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
class Gain(RecipeErrors):
    """Those errors, and the default fit's. A table before format 3 has none for the fit.

    Attributes:
        is_in_multipoles: whether that fit is in bands of ℓ, and not in the bins that are measured.
    """

    fit_errors: Errors = field(default_factory=dict)
    fit: PlannedFit | None = None
    is_in_multipoles: bool | None = field(default=None, metadata=IF_GIVEN)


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
    """The content of `WeightTable.provenance`, which stays plain so that annotating is light.

    Attributes:
        lenses_per_random, sky: of the measurement that the forecast is for.
        scale_cuts: the smallest separation to fit with each column, in arcminutes or Mpc/h.
    """

    versions: Versions
    settings: WeightChoices
    ell: float
    survey: Survey
    forecast: Gain
    inputs: Origin
    ell_range: tuple[float, float]
    lenses_per_random: float | None = field(default=None, metadata=IF_GIVEN)
    sky: Sky | None = field(default=None, metadata=IF_GIVEN)
    scale_cuts: dict[str, float] | None = field(default=None, metadata=IF_GIVEN)


def provenance_of(table: WeightTable) -> Provenance:
    """Return what a table was made from."""
    return from_record(Provenance, table.provenance)
