"""Whether some mock runs can stand for the data."""

from collections.abc import Hashable, Mapping

from catweights.base.errors import InputError
from catweights.measure.measurement import Measurement


def require_alike(data: Measurement, mocks: Mapping[str, Measurement]) -> None:
    """Refuse mocks that were measured in another way than the data, or that repeat."""
    seen = {_lens_positions(data): "the run itself"}
    for name, mock in mocks.items():
        differences = {
            "angular bins": mock.theta_edges.tolist() != data.theta_edges.tolist(),
            "source bins": mock.source_bins != data.source_bins,
            "weights": mock.table.fingerprint != data.table.fingerprint,
        }
        if odd := [key for key, differs in differences.items() if differs]:
            raise InputError(
                f"The mock run {name} has other {' and '.join(odd)} than the data. Run "
                "every mock with the data's [measure] keys, and its weights.fits as "
                "[weights] table."
            )
        if (first := seen.setdefault(_lens_positions(mock), name)) != name:
            raise InputError(
                f"The mock run {name} repeats the lenses of {first}, so it is no independent "
                "sample. Leave it out."
            )


def _lens_positions(run: Measurement) -> Hashable:
    """Return what two runs of the same lenses share, whatever their settings and shapes."""
    lenses = run.facts.contents.get("lens")
    # Format 1 kept no checksums.
    return (lenses.values["ra"], lenses.values["dec"]) if lenses else run.identity
