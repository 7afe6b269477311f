"""`compress`: a published data vector as a few numbers, fitted both ways."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from catweights.base import records
from catweights.base.cache import cache_key
from catweights.base.fingerprints import file_crc
from catweights.base.messages import collected_warnings
from catweights.base.output import PathLike, refuse_existing, write_json, write_text
from catweights.config.loading import load_as
from catweights.config.published import PublishedConfig
from catweights.health.acceptance import Accept, known_kinds
from catweights.health.findings import in_brief
from catweights.inference.exports.sampling import COBAYA_FILE, NUMBERS_FILE, write_for_sampler
from catweights.inference.fitting.published import Compressor
from catweights.inference.fitting.result import FORMAT
from catweights.inference.fitting.result import FitResults as Fits
from catweights.inference.slice_pairs import pairs_left_out
from catweights.report.pages import published_page
from catweights.results import FitResults
from catweights.steps.folder import read_record, require_unmixed
from catweights.steps.outputs import refuse_foreign
from catweights.survey.published_files import read_published

_OUTPUTS = ("fit.json", "report.html", "compressed.ecsv", NUMBERS_FILE, COBAYA_FILE)


def compress_published(
    config: Mapping[str, object] | PathLike,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    accept: Accept = (),
) -> FitResults:
    """Compress a published data vector to one number for each parameter, and fit it.

    It holds w(θ) and γ_t(θ), or w_p and ΔΣ. The whole vector is fitted too, for comparison.

    Args:
        config: A TOML file with a [data] section, or nested dicts with the same keys.
        output: A folder for fit.json, report.html, the compressed numbers and cobaya.yaml, if any.
        overwrite: Whether to replace a different result in that folder.
        accept: Kinds of finding to go on in spite of. The outputs record them.

    Returns:
        What fit.json holds, as for `fit`. Its χ² is that of the whole vector.

    Example:
        A run's own export can stand in for a published file:

        >>> _ = catweights.export("run", "published", sacc=False)
        >>> config = {
        ...     "data": {"file": "published/slices_two_point.fits"},
        ...     "lenses": {"bias": 2.0, "bias_z_pivot": 0.45},
        ... }
        >>> catweights.compress_published(config)["numbers"]["compressed"]
        6
    """
    loaded = load_as(PublishedConfig, config)
    with collected_warnings() as warnings:
        published = read_published(loaded.data)
    keys = loaded.model_dump(mode="json", exclude={"data": {"file"}})
    request = cache_key(keys, file_crc(loaded.data.file))
    folder = None if output is None else Path(output)
    if folder:
        require_unmixed(folder, published.blinded)
    if folder and not overwrite:
        earlier = folder / "fit.json"
        if not (earlier.exists() and read_record(earlier, FORMAT).get("request") == request):
            for name in _OUTPUTS:
                refuse_existing(folder / name)
        refuse_foreign(folder / name for name in ("report.html", NUMBERS_FILE, COBAYA_FILE))
    compressor = Compressor(published, loaded)
    fits = compressor.fit_both(warnings, known_kinds(accept))
    if fits.is_poor and fits.slice_pairs:
        compressor, fits = _without_pairs(loaded, fits, warnings, known_kinds(accept))
    result = records.to_record(fits) | {"request": request}
    if folder:
        write_json(folder / "fit.json", result)
        write_for_sampler(folder, compressor.model, compressor.datasets, fits)
        write_text(folder / "compressed.ecsv", _as_table(compressor, fits))
        write_text(folder / "report.html", published_page(compressor, fits))
    return cast(FitResults, result)


def _without_pairs(
    config: PublishedConfig, poor: Fits, warnings: Sequence[str], accept: Accept
) -> tuple[Compressor, Fits]:
    """Fit again, since the pairs between bins may be why a fit that was accepted is poor."""
    settings = config.data.model_copy(update={"cross_correlations": False})
    compressor = Compressor(read_published(settings), config)
    doubts = [each for each in poor.health if each.kind == "poor_fit"]
    fits = compressor.fit_both(warnings, accept, doubts)
    return compressor, replace(fits, notes=[pairs_left_out(in_brief(doubts))])


def _as_table(compressor: Compressor, fits: Fits) -> str:
    from astropy.table import Table

    dataset, model, text = compressor.datasets["compressed"], compressor.model, io.StringIO()
    columns = {
        "parameter": compressor.weighted,
        "value": dataset.data,
        "model": model.predict(dataset, model.fiducial),
        "covariance": dataset.covariance,
        "weights": np.transpose(np.asarray(dataset.weights)),
    }
    meta = {
        "format": 1,
        "rows": [each.row for each in compressor.published.points],
        "blinded": fits.blinded,
        "bin_names": fits.bin_names,
        "warnings": fits.warnings,
    }
    Table(columns, meta=meta).write(text, format="ascii.ecsv")
    return text.getvalue()
