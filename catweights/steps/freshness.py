"""Whether what a run has stored still follows from its config and its files."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import Array
from catweights.base.cache import file_crc
from catweights.base.files import expand_paths
from catweights.base.messages import InputError, log
from catweights.base.records import Record
from catweights.config.sections import RESOURCE_KEYS, Config
from catweights.measure.measurement import FileContent
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.survey.shapes import Shapes, source_crcs
from catweights.theory.distributions import Distribution
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable, read_weights

# `counter` changes the counts only within the tolerance.
_UNCOMPARED = {*RESOURCE_KEYS, "placeholders", "counter"}
_BIAS_KEYS = ("bias", "bias_model", "bias_z_pivot")
_CATALOGS = ("lens", "random", "source")


def changed_keys(old: Config, new: Config) -> list[str]:
    """Return the keys whose values differ. A file that has only been moved or copied does not."""
    changed = []
    if len(old.source_surveys) != len(new.source_surveys):
        return ["[[sources]]"]
    # In a dump, a key that was left open differs from one that states the default.
    dumps = [config.model_dump(exclude={"sources"}) for config in (old, new)]
    sections = [(f"[{name}]", dumps[0][name], dumps[1][name]) for name in dumps[0]]
    for first, second in zip(old.source_surveys, new.source_surveys, strict=True):
        sections.append((first.heading, dict(first), dict(second)))
    for heading, before, after in sections:
        # Exact counts serve any tolerance.
        ignored = _UNCOMPARED | ({"tolerance"} if before.get("tolerance") == 0 else set())
        keys = (key for key in before | after if key not in ignored)
        changed += [
            f"{heading} {key}" for key in keys if not _same(before.get(key), after.get(key))
        ]
    return changed


def _same(old: object, new: object) -> bool:
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if not (isinstance(old, Path) and isinstance(new, Path)) or old == new:
        return old == new
    before, after = (expand_paths([path]) for path in (old, new))
    if old.name != new.name or not all(path.exists() for path in after):
        return False
    return not before[0].exists() or [*map(file_crc, before)] == [*map(file_crc, after)]


def _files(inputs: Inputs) -> dict[str, list[Path]]:
    files = {kind: getattr(inputs, f"{kind}_inputs") for kind in _CATALOGS}
    files["source n(z)"] = [each.nz for each in inputs.config.source_surveys if each.nz]
    files["patch centres"] = [path for path in [inputs.config.measure.patch_centres] if path]
    files["true n(z)"] = [path for path in [inputs.config.lenses.true_nz] if path]
    return {kind: paths for kind, paths in files.items() if paths and all(map(Path.exists, paths))}


def with_files(contents: dict[str, FileContent], inputs: Inputs) -> dict[str, FileContent]:
    """Add the checksums of the config's files to those of the values that were read."""
    return contents | {
        kind: replace(contents.get(kind, FileContent()), files=tuple(map(file_crc, paths)))
        for kind, paths in _files(inputs).items()
    }


def _values_now(inputs: Inputs, kind: str) -> dict[str, int]:
    if kind == "source":
        return source_crcs([Shapes(each.settings, each.inputs) for each in inputs.source_surveys])
    return (inputs.lens_summary if kind == "lens" else inputs.random_summary).digest.crcs


def _holds(inputs: Inputs, kind: str, values: dict[str, int]) -> bool:
    """Return whether a catalogue gives these values. Randoms may lack the drawn redshifts."""
    with suppress(InputError):
        return kind in _CATALOGS and _values_now(inputs, kind).items() <= values.items()
    return False


def require_unchanged_files(contents: dict[str, FileContent], inputs: Inputs, folder: Path) -> None:
    """Refuse a measurement if an input that is still there now holds other data."""
    for kind, paths in _files(inputs).items():
        stored = contents.get(kind, FileContent())
        is_rewritten = stored.files and stored.files != tuple(map(file_crc, paths))
        if is_rewritten and not _holds(inputs, kind, stored.values):
            raise InputError(
                f"{paths[0]}{' or a file beside it' if paths[1:] else ''} has changed since "
                f"{folder} was measured. Run `catweights run` again with --overwrite, or "
                "restore the file."
            )


def require_annotated_from(inputs: Inputs, annotated: Inputs) -> None:
    """Refuse annotated files that are not copies of the config's catalogues as they now are."""
    present = _files(inputs)
    if inputs.mask and "lens" not in present:
        # The number of randoms follows that of the lenses, of which only the copies are left.
        inputs.lens_summary = annotated.lens_summary
    for kind in ("lens", "random"):
        copies = getattr(annotated, f"{kind}_inputs")
        is_apart = kind in present and [*map(Path.resolve, present[kind])] != [
            *map(Path.resolve, copies)
        ]
        if is_apart and not _holds(inputs, kind, _values_now(annotated, kind)):
            raise InputError(
                f"{copies[0]} does not hold the rows that {present[kind][0]} now has. Annotate it "
                "again, or run `catweights run` with --overwrite."
            )


def survey_for(inputs: Inputs, table: WeightTable, is_chosen: bool) -> Survey:
    """Return the survey that the config describes, which gives the data their model.

    A table that the user has chosen supplies weights alone. Any other must be this config's own.
    A b(z) that is to be measured is the table's, if that was measured for the same lenses.
    """
    require_same_bins(inputs.config, table)
    provenance = provenance_of(table)
    _require_hidden_amplitude(inputs.config, provenance.inputs.config)
    try:
        survey = describe_survey(inputs)
    except InputError as error:
        if not is_chosen:
            raise
        log.warning("The model is the weight table's, since the config gives none: %s", error)
        return provenance.survey
    changes = list(_differences(provenance.survey, survey))
    lenses, before = inputs.config.lenses, provenance.inputs.config.get("lenses", {})
    is_alike = all(before.get(key) == getattr(lenses, key) for key in _BIAS_KEYS)
    if lenses.is_measured and is_alike:
        changes.remove("the bias")
        if not {"[cosmology]", "the lenses"} & {*changes}:
            survey = replace(survey, bias=provenance.survey.bias)
    if provenance.settings != inputs.config.weights:
        changes.append("[weights]")
    if changes and not is_chosen:
        raise InputError(
            f"The weight table was made before a change to {', '.join(changes)}. Run `catweights "
            "run` with --overwrite, or name it as [weights] table to keep it with the new model."
        )
    _require_same_pairs(provenance.survey, survey)
    return survey


def _require_hidden_amplitude(config: Config, made_from: Record) -> None:
    is_measured = made_from.get("lenses", {}).get("bias") == "measure"
    if is_measured and config.blinding.key_file and not made_from["blinding"]["key_file"]:
        raise InputError(
            "The weight table holds a bias that was measured without blinding, which would give "
            "away the hidden shift. Make the table again from the config with [blinding]."
        )


def _require_same_pairs(made_for: Survey, survey: Survey) -> None:
    """Refuse a table whose columns would weight pairs that the survey's model leaves out."""
    if made_for.has_pi != survey.has_pi:
        raise InputError(
            f"The weight table is for {'spectroscopic' if made_for.has_pi else 'photometric'} "
            "lenses, unlike [lenses] z_error or true_nz, and only spectroscopic ones have w_p. "
            "Use the config that made it, or remake it."
        )
    for source, extra in zip(
        survey.sources, (made_for.is_paired > survey.is_paired)[1:], strict=True
    ):
        if extra.any():
            raise InputError(
                f"The weight table pairs source {source.title} with slice {extra.argmax() + 1}, "
                "which [sources] slices leaves out, or which has no sources behind it. Use the "
                "config that made the table, or remake it."
            )


def stored_table(path: Path, inputs: Inputs) -> WeightTable:
    """Return a run's weight table, unless it no longer answers the config."""
    table = read_weights(path)
    survey_for(inputs, table, is_chosen=False)
    if settled := {*provenance_of(table).inputs.placeholders} - {*inputs.config.invented}:
        raise InputError(f"{path} still notes {min(settled)} as a guess. Pass --overwrite.")
    return table


def _differences(old: Survey, new: Survey) -> Iterator[str]:
    def agree(first: Distribution, second: Distribution) -> bool:
        shares = (each.scaled_to(1).counts for each in (first, second))
        return _close(first.edges, second.edges) and _close(*shares)

    if old.cosmology != new.cosmology:
        yield "[cosmology]"
    if old.bias != new.bias:
        yield "the bias"
    if (old.model, old.priors, old.by_bin) != (new.model, new.priors, new.by_bin):
        yield "[model], [priors] or a slice's bias"
    if old.marginalised != new.marginalised:
        yield "[weights] marginalise"
    if (old.geometry and old.geometry.pi_max) != (new.geometry and new.geometry.pi_max):
        yield "[measure] pi_max"
    if old.scales != new.scales:
        yield "[scales]"
    before, after = ([*s.true_nz, *([s.photo_z.parent] if s.photo_z else [])] for s in (old, new))
    if len(before) != len(after) or not all(map(agree, before, after)):
        yield "the lenses' true redshifts"
    # An estimated area depends on the subset of the randoms that it was found from.
    if not (agree(old.lenses, new.lenses) and np.allclose(old.shot_noise, new.shot_noise, 0.05, 0)):
        yield "the lenses"
    if not all(agree(a.nz, b.nz) for a, b in zip(old.sources, new.sources, strict=True)):
        yield "the source n(z)"
    if not np.array_equal(old.is_paired, new.is_paired):
        yield "[sources] slices"
    if not _close(*(np.array([each.noise for each in s.sources]) for s in (old, new))):
        yield "the shape noise"


def _close(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 1e-9 * abs(first).max())


def require_same_bins(config: Config, table: WeightTable) -> None:
    """Refuse a weight table made for other slices or source bins than the config's."""
    survey = provenance_of(table).survey
    if survey.statistics != config.measure.kind:
        raise InputError(
            f"The weight table is for {' and '.join(each.symbol for each in survey.statistics)}, "
            "unlike [measure] statistics. Use the config that made it, or remake it."
        )
    if (made := table.local and table.local.formula) != config.lenses.local_nbar:
        key = f"local_nbar = {made!r}" if made else "no local_nbar"
        raise InputError(
            f"The weight table was made with {key}, unlike [lenses]. Use the config that made it, "
            "or remake it."
        )
    labels = [source.label for source in survey.sources]
    if tuple(table.z_edges) != config.lenses.z_edges or labels != config.source_labels:
        raise InputError(
            f"The weight table is for z_edges {table.z_edges.tolist()} and source bins "
            f"[{', '.join(labels)}], unlike the config. Use the config that made it, or remake it."
        )
