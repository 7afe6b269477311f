"""The files of a run's folder, and the rules on when they may be replaced.

There are three rules. A file that we did not write is never replaced. One that we wrote for
another request is replaced only with --overwrite. And no folder mixes blinded and open results.
"""

import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

from catweights import migrations
from catweights.annotation.batch import names_in_run
from catweights.base.cache import file_crc
from catweights.base.files import PathLike, expand_paths, read_errors, refuse_existing, write_json
from catweights.base.messages import STEP, InputError, log, require_format
from catweights.base.records import Record, from_record
from catweights.config.blinding import Blinding
from catweights.config.loading import load_config, with_paths
from catweights.config.sections import RESOURCE_KEYS, Config
from catweights.health.redshifts import shared_draw_findings
from catweights.measure.measurement import Measurement, read_measurement, write_measurement
from catweights.measure.measuring import write_centres
from catweights.steps.freshness import changed_keys, require_unchanged_files
from catweights.survey.inputs import Inputs
from catweights.tables.fits_file import BLOCK
from catweights.weights.table import DRAWN_REDSHIFT, read_weights, write_weights

FORMAT = 5
"""The version of run.json."""
FIT_FILES = ("fit.json", "fit.html", "fit.png", "compressed.json", "cobaya.yaml")
JOINT_KEY = "joint_export"
"""In the metadata of a joint fit's export, the name that the data vector was written under."""

# A pattern that every version has put into each file.
_MARKS = {
    "run.json": rb'"weight_table"',
    "results.json": rb'"weight_table"',
    "report.html": rb"<title>catweights",
    "measurement.fits": rb"CATWKIND",
    "patch_centres.fits": rb"CATWFMT",
    "fit.json": rb'"analyses"',
    "fit.html": rb"<title>catweights",
    "compressed.json": rb'"datasets"',
    "cobaya.yaml": rb"(?m)^#.*`cobaya-run cobaya.yaml`",
}
# Only a joint export has the metadata `runs`. In sacc, that is a column's name.
_JOINT_MARK = rb"(?m)^# - \{?runs:|'runs +'"
_VECTOR_ENDINGS = (".ecsv", "_nz.ecsv", "_kernels.ecsv", ".sacc.fits")


class DamagedRecordError(InputError):
    """One of catweights' JSON files cannot be parsed."""


def _damaged(path: Path) -> DamagedRecordError:
    return DamagedRecordError(f"{path} is damaged. Run again with --overwrite.")


def has_mark(path: Path, pattern: bytes) -> bool:
    """Return whether a file is there, and its bytes hold a regular expression."""
    if not path.is_file():
        return False
    with read_errors(path), path.open("rb") as stream:
        # A measurement can be large, and has its mark in its first header.
        content = stream.read(BLOCK if path.name.endswith("measurement.fits") else -1)
    return bool(re.search(pattern, content))


def _is_ours(path: Path) -> bool:
    if path.name == "fit.png":
        return path.is_file() and _is_ours(path.with_suffix(".json"))
    return has_mark(path, _MARKS[path.name])


def foreign_file(path: Path) -> InputError:
    """Return the error for an output whose name is taken by a file that we did not write."""
    return InputError(
        f"{path} was not written by this command, which would replace it. Choose another folder, "
        "or move that file."
    )


def refuse_foreign(paths: Iterable[Path]) -> None:
    """Raise if one of our fixed names is taken by a file that we did not write."""
    for path in paths:
        if path.exists() and not _is_ours(path):
            raise foreign_file(path)


def earlier_joint_export(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return the files that a joint fit exported to a folder, or refuse others of these names.

    Each vector records the name that it was written under, which a user's copy does not have.
    """
    for path in (folder / name for name in names):
        if path.exists() and not has_mark(path, _JOINT_MARK):
            raise foreign_file(path)
    paths = []
    for table in folder.glob("*.ecsv"):
        if has_mark(table, rf"{JOINT_KEY}\W+{re.escape(table.stem)}\b".encode(errors="replace")):
            files = (folder / f"{table.stem}{ending}" for ending in _VECTOR_ENDINGS)
            paths += [path for path in files if has_mark(path, JOINT_KEY.encode())]
    return paths


def read_record(path: Path, newest: int) -> Record:
    """Read one of catweights' JSON files, whose format must be no later than `newest`."""
    record = None
    with read_errors(path), suppress(ValueError):
        record = json.loads(path.read_bytes())
    if not isinstance(record, dict):
        raise _damaged(path)
    require_format(record.get("format"), newest, path)
    migrations.upgrade_config(record)
    return record


def require_same_request(
    outputs: Iterable[Path], record: Path, newest: int, config: Config, values: Mapping[str, object]
) -> None:
    """Refuse to replace any outputs, unless they were made from the same request.

    Args:
        outputs: the files that would be written.
        record, newest: the JSON file that holds the earlier request, and its newest format.
        config, values: the request. `values` are compared with the record's keys of those names.
    """
    present = [path for path in outputs if path.exists()]
    changes = ["inputs"]
    if present and record.exists():
        stored = read_record(record, newest)
        if "config" not in stored:
            raise _damaged(record)
        changes = changed_keys(load_config(stored["config"]), config)
        changes += [key.replace("_", " ") for key in values if stored.get(key) != values[key]]
    if present and changes:
        raise InputError(
            f"{present[0]} already exists, and was made from other settings or inputs "
            f"({', '.join(changes[:5])}). Choose another folder, or pass --overwrite."
        )


def require_unmixed(output: Path, is_blinded: bool) -> None:
    """Refuse to write beside results of the other kind, or open ones anywhere in a blinded run."""
    output = output.resolve()
    for folder in [output] if is_blinded else [output, *output.parents]:
        if (not is_blinded) in _blinding_states(folder, with_exports=folder == output):
            raise InputError(
                f"{folder} holds {'open' if is_blinded else 'blinded'} results, unlike these, and "
                "a folder never mixes the two. Choose a folder outside it."
            )


def _blinding_states(folder: Path, with_exports: bool) -> Iterator[bool]:
    """Yield whether each result in a folder is blinded."""
    keys = {"run.json": "blinding", "results.json": "blinded", "fit.json": "blinded"}
    for name, key in keys.items():
        with suppress(InputError):
            yield bool(read_record(folder / name, FORMAT).get(key))
    if with_exports:
        for table in folder.glob("*.ecsv"):
            if has_mark(table, b"weight_table"):
                yield has_mark(table, b"blinded: true")


@dataclass(frozen=True)
class Manifest:
    """What run.json holds.

    Attributes:
        config, resources: the config's keys that affect a result, and the others of [measure].
        weight_table: the table's fingerprint.
        folder: where the run was when this was written. Format 1 does not say.
        warnings: those given while the catalogues were annotated.
        blinding: the tag of the key, if the run is blinded.
    """

    format: int
    config: dict[str, object]
    resources: dict[str, bool | int | None]
    weight_table: str
    folder: str | None = None
    warnings: tuple[str, ...] = ()
    blinding: str | None = None


class RunFolder:
    """A run's folder: where it keeps each of its files, and how those are read and replaced."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest = self.path / "run.json"
        self.weights = self.path / "weights.fits"
        self.measurement = self.path / "measurement.fits"
        self.centres = self.path / "patch_centres.fits"
        self.results = self.path / "results.json"
        self.report = self.path / "report.html"

    def annotated(self, kind: str, sources: Sequence[Path] = ()) -> list[Path]:
        """Return where the annotated "lenses" or "randoms" go: one file, or a folder of several."""
        if len(sources) <= 1:
            return [self.path / f"{kind}.fits"]
        return names_in_run(sources, self.path / kind)

    def read_manifest(self) -> Manifest:
        """Return what run.json holds."""
        if not self.manifest.exists():
            raise InputError(
                f"{self.path} holds no run. Give a config, as in CONFIG -o {self.path}."
            )
        record = read_record(self.manifest, FORMAT)
        with suppress(ValueError):
            return from_record(Manifest, record)
        raise _damaged(self.manifest)

    def _sound_manifest(self) -> Manifest | None:
        """Return None for one that is missing, or is damaged and so left for --overwrite."""
        with suppress(DamagedRecordError):
            return self.read_manifest() if self.manifest.exists() else None
        return None

    def write_manifest(self, config: Config, fingerprint: str, warnings: Sequence[str]) -> None:
        """Note what the run is made from, and the warnings from annotating its catalogues."""
        blinding = self.blinding(config)
        manifest = Manifest(
            format=FORMAT,
            config=config.essentials(),
            resources=config.measure.model_dump(include=RESOURCE_KEYS),
            weight_table=fingerprint,
            folder=str(self.path.resolve()),
            warnings=tuple(warnings),
            blinding=blinding.tag if blinding else None,
        )
        write_json(self.manifest, manifest)

    def annotation_warnings(self, fingerprint: str) -> Sequence[str]:
        """Return the warnings given while the files here were annotated with this table."""
        manifest = self.read_manifest() if self.manifest.exists() else None
        return manifest.warnings if manifest and manifest.weight_table == fingerprint else ()

    def read_config(self) -> Config:
        """Return the config that the run was made with, following files that moved with it."""
        manifest = self.read_manifest()
        measure = {**cast(Mapping[str, object], manifest.config["measure"]), **manifest.resources}
        config = load_config(manifest.config | {"measure": measure})
        return with_paths(config, partial(_followed, manifest.folder, self.path.resolve()))

    def as_stored(self, config: Config) -> Config:
        """Return a config as it was meant when this folder was made from it, or else as it is.

        What it leaves unsaid had other defaults up to version 0.4.0, and a run keeps its model.
        """
        with suppress(InputError):
            stored = self.read_config()
            old = load_config(migrations.with_old_defaults(config.model_dump(exclude_unset=True)))
            if changed_keys(stored, config) and not changed_keys(stored, old):
                log.warning(
                    "%s keeps the model that it was made with, which lacks today's defaults. For "
                    "those, run into a new folder or pass --overwrite.",
                    self.path,
                )
                return old
        return config

    def blinding(self, config: Config) -> Blinding | None:
        """Return a config's blinding, with the shifts that this folder already has."""
        manifest = self._sound_manifest()
        return Blinding.of(config.blinding, manifest.blinding if manifest else None)

    def require_same_blinding(self, config: Config) -> None:
        """Refuse to blind an open folder, to open a blinded one, or to change its key."""
        manifest, blinding = self._sound_manifest(), self.blinding(config)
        if manifest is None:
            require_unmixed(self.path, bool(blinding))
        elif manifest.blinding != (blinding.tag if blinding else None):
            state, mend = "blinded with another key or range", ""
            if not manifest.blinding:
                state = "open"
            elif not blinding:
                state, mend = (
                    "blinded",
                    f", or open it with `catweights unblind {self.path} -o DIR`",
                )
            raise InputError(
                f"{self.path} is {state}, unlike the config's [blinding], and a folder never mixes "
                f"the two. Choose another folder{mend}."
            )

    def require_room(self, config: Config) -> None:
        """Refuse to measure if that would replace a user's file."""
        # A manifest beside our measurement is ours, however damaged.
        if not _is_ours(self.measurement):
            refuse_foreign([self.manifest, self.measurement])
        if not self._reads_its_centres(config):
            refuse_foreign([self.centres])

    def _reads_its_centres(self, config: Config) -> bool:
        """Return whether the folder's patch_centres.fits is an input, and so is not written."""
        given = config.measure.patch_centres
        return given is not None and given.resolve() == self.centres.resolve()

    def stored_measurement(self) -> Measurement:
        """Return the pair sums as they are."""
        if not self.measurement.exists():
            raise InputError(
                f"{self.path} holds no measurement.fits. Run `catweights run` or "
                "`catweights measure` with it as the output first."
            )
        return read_measurement(self.measurement, read_weights(self.weights))

    def read_measurement(self) -> Measurement:
        """Return the pair sums, unless the files that they came from have changed since."""
        measurement = self.stored_measurement()
        metadata, randoms = measurement.metadata, []
        for name, crc in metadata.annotated_crc.items():
            path = self.path / name
            if path.exists() and file_crc(path) != crc:
                raise InputError(
                    f"{path} has changed since it was measured. Run `catweights measure` again."
                )
            if path.exists() and Path(name).parent.name == "randoms":
                randoms.append(path)
        if self.manifest.exists() and (metadata.contents or metadata.blinding):
            config = self.read_config()
            require_unchanged_files(metadata.contents, Inputs(config), self.path)
            if metadata.blinding and config.blinding.key_file:
                # The key may have moved with the folder.
                blinding = replace(metadata.blinding, settings=config.blinding)
                metadata = replace(metadata, blinding=blinding)
        # Versions before 0.3.0 did not look for shared draws.
        health = [*metadata.health, *shared_draw_findings(randoms, DRAWN_REDSHIFT, None)]
        return replace(measurement, metadata=replace(metadata, health=tuple(dict.fromkeys(health))))

    def store(
        self, measurement: Measurement, config: Config, annotation_warnings: Sequence[str]
    ) -> None:
        """Write a measurement. A fit and an export stay only if they were of the same one."""
        is_same = False
        with suppress(InputError):
            is_same = self.stored_measurement().identity == measurement.identity
        self.remove_results(keep_fit=is_same)
        if not is_same:
            self._set_aside_export(measurement.identity)
        self.write_manifest(config, measurement.table.fingerprint, annotation_warnings)
        if not self.weights.exists():
            write_weights(measurement.table, self.weights)
        if measurement.metadata.centres is not None and not self._reads_its_centres(config):
            write_centres(measurement.metadata.centres, self.centres)
        write_measurement(measurement, self.measurement)

    def remove_results(self, keep_fit: bool = False) -> None:
        """Remove what would be stale, and misleading, once the catalogues are measured again."""
        paths = [self.results, self.report, self.measurement]
        if not keep_fit:
            paths += [self.path / name for name in FIT_FILES]
        # All are judged before any goes, since fit.png is known by the fit.json beside it.
        for path in list(filter(_is_ours, paths)):
            path.unlink(missing_ok=True)

    def _set_aside_export(self, identity: str) -> None:
        """Rename an export of another measurement, which must not be taken for this one."""
        export = self.path / "export"
        table = export / "slices.ecsv"
        if has_mark(table, b"weight_table") and not has_mark(table, identity.encode()):
            names = (self.path / f"export_outdated_{number}" for number in itertools.count(1))
            aside = export.rename(next(name for name in names if not name.exists()))
            log.log(STEP, "%s is of an earlier measurement, and is now %s.", export, aside)

    def set_aside_first_draws(self, targets: Iterable[Path]) -> None:
        """Rename randoms with redshifts that version 0.1.0 drew, which can follow the positions."""
        manifest = self._sound_manifest()
        if manifest and manifest.format == 1:
            for path in filter(Path.exists, targets):
                aside = self.path / f"outdated_{path.name}"
                refuse_existing(aside)
                log.log(STEP, "%s is drawn again, and the old one is now %s.", path, aside)
                path.rename(aside)


def _followed(old_home: str | None, home: Path, path: Path) -> Path:
    """Return where a file now is, if it moved with the run's folder."""
    if old_home == str(home):
        return path
    if old_home is None:
        places = [path, *migrations.places_of_moved_file(path, home)]
    else:
        from_home = os.path.relpath(os.path.realpath(path.parent), old_home)
        places = [Path(os.path.normpath(home / from_home)) / path.name]
    return next((place for place in places if expand_paths([place])[0].exists()), path)


def as_measurement(run: PathLike | Measurement) -> Measurement:
    """Return a measurement that is given as itself or as its run's folder."""
    return run if isinstance(run, Measurement) else RunFolder(run).read_measurement()
