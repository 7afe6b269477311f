"""The files of a run's folder, and the rule on when they may be replaced."""

import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from catweights import migrations
from catweights.annotation.batch import names_in_run
from catweights.base.cache import file_crc
from catweights.base.files import (
    PathLike,
    expand_paths,
    read_errors,
    refuse_catalog,
    refuse_existing,
    write_json,
)
from catweights.base.messages import STEP, InputError, log, require_format
from catweights.base.records import Record
from catweights.config.blinding import Blinding
from catweights.config.loading import load_config
from catweights.config.sections import RESOURCE_KEYS, Config
from catweights.health.redshifts import shared_draw_findings
from catweights.measure.measurement import Measurement, read_measurement
from catweights.steps.freshness import changed_keys, require_unchanged_files
from catweights.survey.inputs import Inputs
from catweights.tables.fits_file import BLOCK
from catweights.weights.table import DRAWN_REDSHIFT, read_weights

FIT_FILES = ("fit.json", "fit.html", "fit.png", "compressed.json", "cobaya.yaml")
JOINT_KEY = "joint_export"
"""In the metadata of a joint fit's export, the name that the data vector was written under."""

# What every version has put into each file.
_SIGNS = {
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
_VECTOR_ENDINGS = (".ecsv", "_nz.ecsv", "_kernels.ecsv", ".sacc.fits")


def is_ours(path: Path) -> bool:
    """Return whether a file with one of our fixed names is there, and is one that we wrote."""
    if path.name == "fit.png":
        return path.is_file() and is_ours(path.with_suffix(".json"))
    return _holds(path, _SIGNS[path.name])


def refuse_foreign(paths: Iterable[Path]) -> None:
    """Raise if one of some fixed names is taken by a file that we did not write."""
    for path in paths:
        if path.exists() and not is_ours(path):
            raise _foreign(path)


def require_room_for_fit(folder: Path) -> None:
    """Raise unless all that a fit would replace in a folder comes from an earlier fit."""
    refuse_foreign(folder / name for name in FIT_FILES)
    if _holds(folder / "fit.json", rb'"request"'):
        raise InputError(f"{folder} holds the result of `compress`. Give this fit another folder.")


def require_earlier_mock(folder: Path, names: Iterable[str]) -> None:
    """Raise unless the files of these names in a folder are those of a mock."""
    for path in (folder / name for name in names):
        refuse_catalog(path, unless=b"SIMULATE")
        is_text = path.exists() and path.suffix != ".fits"
        if is_text and not _holds(folder / "sources_nz.txt", b"(?i)simulated"):
            raise _foreign(path)


def earlier_joint_export(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return the files that a joint fit exported to a folder, or refuse others of these names.

    Each vector records the name that it was written under, which a user's copy does not have.
    """
    for path in (folder / name for name in names):
        # Only a joint export has the metadata `runs`. In sacc, they are a column's name.
        if path.exists() and not _holds(path, rb"(?m)^# - \{?runs:|'runs +'"):
            raise _foreign(path)
    paths = []
    for table in folder.glob("*.ecsv"):
        sign = rf"{JOINT_KEY}\W+{re.escape(table.stem)}\b".encode(errors="replace")
        if _holds(table, sign):
            files = (folder / f"{table.stem}{ending}" for ending in _VECTOR_ENDINGS)
            paths += [path for path in files if _holds(path, JOINT_KEY.encode())]
    return paths


def _holds(path: Path, pattern: bytes) -> bool:
    if not path.is_file():
        return False
    with read_errors(path), path.open("rb") as stream:
        # A measurement can be large, and has its sign in its first header.
        content = stream.read(BLOCK if path.name == "measurement.fits" else -1)
    return bool(re.search(pattern, content))


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} was not written by this command, which would replace it. Choose another folder, "
        "or move that file."
    )


FORMAT = 5


def read_record(path: Path, newest: int) -> Record:
    """Read one of catweights' JSON files, whose format must be no later than `newest`."""
    with read_errors(path):
        try:
            record = json.loads(path.read_bytes())
        except ValueError:
            record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged. Run again with --overwrite.")
    require_format(record.get("format"), newest, path)
    return migrations.upgrade_config(record)


def claim(
    manifest: Path,
    config: Config,
    outputs: Iterable[Path],
    overwrite: bool,
    newest: int = FORMAT,
    **identity: object,
) -> None:
    """Refuse to replace outputs, unless the manifest says that they came from the same request."""
    present = [path for path in outputs if path.exists()]
    if overwrite or not present:
        return
    changes = ["inputs"]
    if manifest.exists():
        stored = read_record(manifest, newest)
        changes = changed_keys(load_config(stored["config"]), config)
        changes += [key.replace("_", " ") for key in identity if stored.get(key) != identity[key]]
    if changes:
        raise InputError(
            f"{present[0]} already exists, and was made from other settings or inputs "
            f"({', '.join(changes[:5])}). Choose another folder, or pass --overwrite."
        )


def _followed(path: Path, old_home: Path | None, home: Path) -> Path:
    """Return where a file is now, if it has moved along with the run's folder."""
    if old_home == home or (old_home is None and expand_paths([path])[0].exists()):
        return path
    if old_home is None:
        places = migrations.places_of_moved_file(path, home)
    else:
        from_home = os.path.relpath(os.path.realpath(path.parent), old_home)
        places = [Path(os.path.normpath(home / from_home)) / path.name]
    return next((each for each in places if expand_paths([each])[0].exists()), path)


def require_unmixed(output: Path, is_blinded: bool) -> None:
    """Refuse to write beside results of the other kind, or open ones anywhere in a blinded run."""

    def states(folder: Path) -> Iterator[bool]:
        for name, key in (("run.json", "blinding"), ("fit.json", "blinded")):
            with suppress(InputError):
                yield bool(read_record(folder / name, FORMAT).get(key))
        for table in folder.glob("*.ecsv") if folder == output else ():
            if b"weight_table" in (text := table.read_bytes()):
                yield b"blinded: true" in text

    output = output.resolve()
    for folder in [output] if is_blinded else [output, *output.parents]:
        if any(each != is_blinded for each in states(folder)):
            raise InputError(
                f"{folder} holds {'open' if is_blinded else 'blinded'} results, unlike these, and "
                "a folder never mixes the two. Choose a folder outside it."
            )


def essentials(config: Config) -> Record:
    """Return the config's values that affect a result."""
    return config.model_dump(mode="json", exclude={"measure": RESOURCE_KEYS})


class RunFolder:
    """Where a run keeps each of its files. The manifest holds the config and the table's name."""

    def __init__(self, path: Path) -> None:
        self.path, self.manifest = path, path / "run.json"
        self.weights, self.measurement = path / "weights.fits", path / "measurement.fits"
        self.results, self.report = path / "results.json", path / "report.html"
        self.centres = path / "patch_centres.fits"

    def annotated(self, kind: str, sources: Sequence[Path]) -> list[Path]:
        """Return where the annotated "lenses" or "randoms" go: one file, or a folder of several."""
        if len(sources) <= 1:
            return [self.path / f"{kind}.fits"]
        return names_in_run(sources, self.path / kind)

    def require_room(self, config: Config, *others: Path) -> None:
        """Refuse to measure if that, or writing some other files, would replace a user's file."""
        given = config.measure.patch_centres
        centres = [] if given and given.resolve() == self.centres.resolve() else [self.centres]
        # A manifest beside our measurement is ours, however damaged.
        manifest = [] if is_ours(self.measurement) else [self.manifest]
        refuse_foreign([*manifest, self.measurement, *centres, *others])

    def write_manifest(self, config: Config, fingerprint: str, warnings: Sequence[str]) -> None:
        """Note what the run is made from, and the warnings of the steps so far."""
        record = {
            "format": FORMAT,
            "config": essentials(config),
            "resources": config.measure.model_dump(include=RESOURCE_KEYS),
            "weight_table": fingerprint,
            "folder": str(self.path.resolve()),
            "warnings": warnings,
            "blinding": self._tag(config),
        }
        write_json(self.manifest, record)

    def blinding(self, config: Config) -> Blinding | None:
        """Return a config's blinding, with the shifts that this folder already has."""
        with suppress(InputError):
            tag = read_record(self.manifest, FORMAT).get("blinding")
            return Blinding.of(config.blinding, tag)
        return Blinding.of(config.blinding)

    def _tag(self, config: Config) -> str | None:
        return blinding.tag if (blinding := self.blinding(config)) else None

    def require_same_blinding(self, config: Config) -> None:
        """Refuse to blind an open folder, to open a blinded one, or to change its key."""
        new = self._tag(config)
        # A damaged manifest is for `claim` to report, or for --overwrite to replace.
        try:
            old = read_record(self.manifest, FORMAT).get("blinding")
        except InputError:
            require_unmixed(self.path, bool(new))
            return
        if old != new:
            state = "open" if not old else "blinded with another key or range" if new else "blinded"
            mend = f", or open it with `catweights unblind {self.path} -o DIR`" if not new else ""
            raise InputError(
                f"{self.path} is {state}, unlike the config's [blinding], and a folder never mixes "
                f"the two. Choose another folder{mend}."
            )

    def earlier_warnings(self, fingerprint: str) -> list[str]:
        """Return the warnings given while the files here were annotated with this table."""
        stored = read_record(self.manifest, FORMAT) if self.manifest.exists() else {}
        return stored.get("warnings", []) if stored.get("weight_table") == fingerprint else []

    def read_config(self) -> Config:
        """Return the config that the run was made with, following files that moved with it."""
        if not self.manifest.exists():
            raise InputError(
                f"{self.path} holds no run. Give a config, as in CONFIG -o {self.path}."
            )
        record = read_record(self.manifest, FORMAT)
        measure = record["config"]["measure"] | record["resources"]
        config = load_config(record["config"] | {"measure": measure})
        old_home, home = record.get("folder") and Path(record["folder"]), self.path.resolve()

        def follow(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: follow(each) for key, each in value.items()}
            if isinstance(value, tuple):
                return tuple(map(follow, value))
            return _followed(value, old_home, home) if isinstance(value, Path) else value

        return load_config(follow(config.model_dump()))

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

    def set_aside_first_draws(self, targets: Iterable[Path]) -> None:
        """Rename randoms with redshifts that version 0.1.0 drew, which can follow the positions."""
        if self.manifest.exists() and read_record(self.manifest, FORMAT)["format"] == 1:
            for path in filter(Path.exists, targets):
                aside = self.path / f"outdated_{path.name}"
                refuse_existing(aside)
                log.log(STEP, "%s is drawn again, and the old one is now %s.", path, aside)
                path.rename(aside)

    def set_aside_export(self, identity: str) -> None:
        """Rename an export of another measurement, which must not be taken for this one."""
        export = self.path / "export"
        table = export / "slices.ecsv"
        content = table.read_bytes() if table.is_file() else b""
        if b"weight_table" in content and identity.encode() not in content:
            names = (self.path / f"export_outdated_{number}" for number in itertools.count(1))
            aside = export.rename(next(name for name in names if not name.exists()))
            log.log(STEP, "%s is of an earlier measurement, and is now %s.", export, aside)

    def holds(self, measurement: Measurement) -> bool:
        """Return whether the stored measurement is of the same data and model."""
        with suppress(InputError):
            return self.stored_measurement().identity == measurement.identity
        return False

    def remove_results(self, keep_fit: bool = False) -> None:
        """Remove what would be stale, and misleading, once the catalogues are measured again."""
        fits = [] if keep_fit else [self.path / name for name in FIT_FILES]
        for path in list(filter(is_ours, (self.results, self.report, self.measurement, *fits))):
            path.unlink(missing_ok=True)

    def stored_measurement(self) -> Measurement:
        """Return the pair sums as they are."""
        if not self.measurement.exists():
            raise InputError(
                f"{self.path} holds no measurement.fits. Run `catweights run` or "
                "`catweights measure` with it as the output first."
            )
        return read_measurement(self.measurement, read_weights(self.weights))

    def added_columns(self) -> tuple[list[Path], list[str]]:
        """Return the annotated files, or the folders that hold several, and the new columns."""
        measurement = self.stored_measurement()
        names = dict.fromkeys(Path(name).parts[0] for name in measurement.metadata.annotated_crc)
        return [self.path / name for name in names], measurement.table.columns

    def read_measurement(self) -> Measurement:
        """Return the pair sums, unless the files that they came from have changed since."""
        measurement = self.stored_measurement()
        metadata = measurement.metadata
        for name, crc in metadata.annotated_crc.items():
            if (self.path / name).exists() and file_crc(self.path / name) != crc:
                raise InputError(
                    f"{self.path / name} has changed since it was measured. "
                    "Run `catweights measure` again."
                )
        if metadata.contents and self.manifest.exists():
            require_unchanged_files(metadata.contents, Inputs(self.read_config()), self.path)
        if metadata.blinding and self.manifest.exists():
            # The key may have moved with the folder.
            settings = self.read_config().blinding
            if settings.key_file:
                metadata = replace(metadata, blinding=replace(metadata.blinding, settings=settings))
        # Versions before 0.3.0 did not look for shared draws.
        names = [name for name in metadata.annotated_crc if Path(name).parent.name == "randoms"]
        files = [self.path / name for name in names if (self.path / name).exists()]
        findings = shared_draw_findings(files, DRAWN_REDSHIFT, None)
        health = dict.fromkeys([*metadata.health, *findings])
        return replace(measurement, metadata=replace(metadata, health=tuple(health)))


def as_measurement(run: PathLike | Measurement) -> Measurement:
    """Return a measurement given as itself or as its run's folder."""
    return run if isinstance(run, Measurement) else RunFolder(Path(run)).read_measurement()


def mock_measurements(
    mocks: Iterable[PathLike | Measurement] | PathLike | None,
) -> dict[str, Measurement]:
    """Return some runs by name, given as measurements, folders or globs.

    Mocks are often made one after another in the same files, so those are not compared.
    """
    if mocks is None:
        return {}
    found = {}
    for number, each in enumerate([mocks] if isinstance(mocks, str | os.PathLike) else mocks, 1):
        if isinstance(each, Measurement):
            found[f"number {number}"] = each
        else:
            for path in expand_paths([each]):
                found[str(path)] = RunFolder(path).stored_measurement()
    if not found:
        raise InputError("The list of mock runs is empty. Check where they were looked for.")
    return found
