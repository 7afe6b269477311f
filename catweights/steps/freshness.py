"""Whether what a run has stored still follows from its config and its files.

Each step stores what it was made from, and a later step compares that with what is there now:

    stored file        made from                          compared by
    run.json           the config's keys                  `changed_keys`
    weights.fits       the survey that those describe     `survey_for`
    annotated copies   the catalogues' values             `require_annotated_from`
    measurement.fits   the checksum of each input         `require_unchanged_files`

One hash of each would not do. A message must name what has changed, and a moved file, an added
column or a change in the last digits of an n(z) must not count as a change.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from catweights.base.cache import file_crc
from catweights.base.files import expand_paths
from catweights.base.messages import InputError, log
from catweights.config.sections import RESOURCE_KEYS, Config
from catweights.measure.measurement import FileContent
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.survey.shapes import Shapes, source_crcs
from catweights.theory.distributions import Distribution
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable

Ingredients = Mapping[str, object]
"""What a step was made from, under the names that a message gives them."""

# `counter` changes the counts only within the tolerance.
_UNCOMPARED_KEYS = {*RESOURCE_KEYS, "placeholders", "counter"}
_BIAS_KEYS = ("bias", "bias_model", "bias_z_pivot")
# An estimated area, and so the shot noise, depends on which of the randoms it was found from.
_SHOT_NOISE_TOLERANCE = 0.05


def _changed(old: Ingredients, new: Ingredients) -> list[str]:
    return [name for name in {**old, **new} if not _same(old.get(name), new.get(name))]


def _same(old: object, new: object) -> bool:
    """Compare arrays to six digits, an n(z) by its shape, and files by their name and content."""
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, Distribution) and isinstance(new, Distribution):
        return _same((old.edges, old.scaled_to(1).counts), (new.edges, new.scaled_to(1).counts))
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return old.shape == new.shape and np.allclose(old, new, 1e-6, 1e-9 * abs(old).max())
    if isinstance(old, Path) and isinstance(new, Path) and old != new:
        before, after = expand_paths([old]), expand_paths([new])
        if old.name != new.name or not all(map(Path.exists, after)):
            return False
        # A file that was moved has left nothing behind to compare with.
        return not before[0].exists() or _checksums(before) == _checksums(after)
    return old == new


def _checksums(paths: list[Path]) -> tuple[int, ...]:
    return tuple(map(file_crc, paths))


def changed_keys(old: Config, new: Config) -> list[str]:
    """Return the keys whose values differ, as in "[lenses] bias"."""
    # Exact counts serve any tolerance.
    is_exact = old.measure.tolerance == 0
    changes = _changed(_config_ingredients(old), _config_ingredients(new))
    return [key for key in changes if not (is_exact and key == "[measure] tolerance")]


def _config_ingredients(config: Config) -> Ingredients:
    # In a dump, a key that was left open differs from one that states the default.
    sections = {f"[{name}]": keys for name, keys in config.model_dump(exclude={"sources"}).items()}
    sections |= {survey.heading: dict(survey) for survey in config.source_surveys}
    values = {
        f"{heading} {key}": value
        for heading, keys in sections.items()
        for key, value in keys.items()
        if key not in _UNCOMPARED_KEYS
    }
    return {"[[sources]]": [survey.name for survey in config.source_surveys], **values}


def survey_for(inputs: Inputs, table: WeightTable, is_chosen: bool) -> Survey:
    """Return the survey that the config describes, or refuse a weight table that does not suit it.

    A table that the user has chosen supplies the weights alone, so it may be of another model.
    Any other must have been made for this very survey.
    """
    config, stored = inputs.config, provenance_of(table)
    require_same_bins(config, table)
    old_config = stored.inputs.config
    old_lenses = old_config.get("lenses", {})
    is_open_bias = old_lenses.get("bias") == "measure" and not old_config["blinding"]["key_file"]
    if is_open_bias and config.blinding.key_file:
        raise InputError(
            "The weight table holds a bias that was measured without blinding, which would give "
            "away the hidden shift. Make the table again from the config with [blinding]."
        )
    try:
        survey = describe_survey(inputs)
    except InputError as error:
        if not is_chosen:
            raise
        log.warning("The model is the weight table's, since the config gives none: %s", error)
        return stored.survey

    changes = _changed(_survey_ingredients(stored.survey), _survey_ingredients(survey))
    if "the lenses" not in changes and not np.allclose(
        stored.survey.shot_noise, survey.shot_noise, rtol=_SHOT_NOISE_TOLERANCE, atol=0
    ):
        changes.append("the lenses")
    if stored.settings != config.weights:
        changes.append("[weights]")
    is_bias_alike = all(old_lenses.get(key) == getattr(config.lenses, key) for key in _BIAS_KEYS)
    if config.lenses.is_measured and is_bias_alike:
        # The table has the measured b(z), and the config only the guess that it started from.
        changes.remove("the bias")
        if "[cosmology]" not in changes and "the lenses" not in changes:
            survey = replace(survey, bias=stored.survey.bias)
    if changes and not is_chosen:
        raise InputError(
            f"The weight table was made before a change to {', '.join(changes)}. Run `catweights "
            "run` with --overwrite, or name it as [weights] table to keep it with the new model."
        )
    _require_same_pairs(stored.survey, survey)
    return survey


def _survey_ingredients(survey: Survey) -> Ingredients:
    return {
        "[cosmology]": survey.cosmology,
        "the bias": survey.bias,
        "[model], [priors] or a slice's bias": (survey.model, survey.priors, survey.by_bin),
        "[weights] marginalise": survey.marginalised,
        "[measure] pi_max": survey.geometry and survey.geometry.pi_max,
        "[scales]": survey.scales,
        "the lenses' true redshifts": (*survey.true_nz, survey.photo_z and survey.photo_z.parent),
        "the lenses": survey.lenses,
        "the source n(z)": tuple(source.nz for source in survey.sources),
        "[sources] slices": survey.is_paired.tolist(),
        "the shape noise": np.array([source.noise for source in survey.sources]),
    }


def require_same_bins(config: Config, table: WeightTable) -> None:
    """Refuse a weight table for other statistics, slices or source bins than the config's."""
    survey = provenance_of(table).survey
    if survey.statistics.name != config.measure.statistics:
        symbols = " and ".join(statistic.symbol for statistic in survey.statistics)
        raise _unsuited(f"is for {symbols}, unlike [measure] statistics")
    formula = table.local.formula if table.local else None
    if formula != config.lenses.local_nbar:
        key = f"local_nbar = {formula!r}" if formula else "no local_nbar"
        raise _unsuited(f"was made with {key}, unlike [lenses]")
    edges, labels = table.z_edges.tolist(), [source.label for source in survey.sources]
    if tuple(edges) != config.lenses.z_edges or labels != config.source_labels:
        bins = ", ".join(labels)
        raise _unsuited(f"is for z_edges {edges} and source bins [{bins}], unlike the config")


def _require_same_pairs(made_for: Survey, survey: Survey) -> None:
    """Refuse a table whose columns would weight pairs that the survey's model leaves out."""
    if made_for.has_pi != survey.has_pi:
        raise _unsuited(
            f"is for {'spectroscopic' if made_for.has_pi else 'photometric'} lenses, unlike "
            "[lenses] z_error or true_nz, and only spectroscopic ones have w_p"
        )
    # The first row is the clustering, and then there is one for each source bin.
    for source, index in np.argwhere(made_for.is_paired[1:] & ~survey.is_paired[1:]):
        raise _unsuited(
            f"pairs source {survey.sources[source].title} with slice {index + 1}, which [sources] "
            "slices leaves out, or which has no sources behind it"
        )


def _unsuited(reason: str) -> InputError:
    return InputError(f"The weight table {reason}. Use the config that made it, or remake it.")


def require_annotated_from(inputs: Inputs, annotated: Inputs) -> None:
    """Refuse annotated files that are not copies of the config's catalogues as they now are."""
    originals = _present_files(inputs)
    if inputs.mask and "lens" not in originals:
        # The number of randoms follows that of the lenses, of which only the copies are left.
        inputs.lens_summary = annotated.lens_summary
    for kind, copies in (("lens", annotated.lens_inputs), ("random", annotated.random_inputs)):
        paths = originals.get(kind, copies)
        is_copy = list(map(Path.resolve, paths)) != list(map(Path.resolve, copies))
        if is_copy and not _has_values(inputs, kind, _value_checksums(annotated, kind)):
            raise InputError(
                f"{copies[0]} does not hold the rows that {paths[0]} now has. Annotate it again, "
                "or run `catweights run` with --overwrite."
            )


def with_file_checksums(contents: dict[str, FileContent], inputs: Inputs) -> dict[str, FileContent]:
    """Add the checksums of the config's files to those of the values that were read from them."""
    return contents | {
        kind: replace(contents.get(kind, FileContent()), files=_checksums(paths))
        for kind, paths in _present_files(inputs).items()
    }


def require_unchanged_files(contents: dict[str, FileContent], inputs: Inputs, folder: Path) -> None:
    """Refuse a measurement if an input that is still there now holds other data."""
    for kind, paths in _present_files(inputs).items():
        stored = contents.get(kind, FileContent())
        # Reading the values is slow, so it is done only for a file whose bytes have changed.
        is_rewritten = stored.files and stored.files != _checksums(paths)
        if is_rewritten and not _has_values(inputs, kind, stored.values):
            raise InputError(
                f"{paths[0]}{' or a file beside it' if len(paths) > 1 else ''} has changed since "
                f"{folder} was measured. Run `catweights run` again with --overwrite, or "
                "restore the file."
            )


def _present_files(inputs: Inputs) -> dict[str, list[Path]]:
    """Return the files of each kind of input, unless some of them are no longer there."""
    config = inputs.config
    files = {
        "lens": inputs.lens_inputs,
        "random": inputs.random_inputs,
        "source": inputs.source_inputs,
        "source n(z)": [survey.nz for survey in config.source_surveys if survey.nz],
        "patch centres": [config.measure.patch_centres] if config.measure.patch_centres else [],
        "true n(z)": [config.lenses.true_nz] if config.lenses.true_nz else [],
    }
    return {kind: paths for kind, paths in files.items() if paths and all(map(Path.exists, paths))}


def _value_checksums(inputs: Inputs, kind: str) -> dict[str, int]:
    """Read the "lens", "random" or "source" catalogue, and return a checksum of each quantity."""
    if kind == "source":
        surveys = inputs.source_surveys
        return source_crcs([Shapes(survey.settings, survey.inputs) for survey in surveys])
    return (inputs.lens_summary if kind == "lens" else inputs.random_summary).digest.crcs


def _has_values(inputs: Inputs, kind: str, checksums: dict[str, int]) -> bool:
    """Return whether an input is a catalogue with these values. Randoms may lack drawn ones."""
    if kind in ("lens", "random", "source"):
        with suppress(InputError):
            return _value_checksums(inputs, kind).items() <= checksums.items()
    return False
