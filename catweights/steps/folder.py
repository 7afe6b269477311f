"""The files of a run's folder, and the rule on when they may be replaced."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from catweights.annotation.batch import names_in_folder
from catweights.base.errors import InputError, require_format
from catweights.base.output import PathLike, write_json
from catweights.base.reading import file_crc, read_errors
from catweights.base.records import Record
from catweights.config.loading import load_config
from catweights.config.whole import Config
from catweights.measure.measurement import Measurement, read_measurement
from catweights.weights.table_file import read_weights

FORMAT = 1
_RESOURCE_KEYS = {"threads", "low_memory"}


def read_record(path: Path) -> Record:
    """Read one of catweights' JSON files."""
    with read_errors(path):
        try:
            record = json.loads(path.read_bytes())
        except ValueError:
            record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged. Run again with --overwrite.")
    require_format(record.get("format"), FORMAT, path)
    return record


def claim(manifest: Path, identity: Record, outputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace outputs, unless the manifest says that they came from the same request."""
    present = [path for path in outputs if path.exists()]
    if overwrite or not present:
        return
    if not manifest.exists() or any(read_record(manifest).get(k) != v for k, v in identity.items()):
        raise InputError(
            f"{present[0]} already exists, and was made from other settings or inputs. "
            "Choose another folder, or pass --overwrite."
        )


def essentials(config: Config) -> Record:
    """Return the config's values that affect a result."""
    return config.model_dump(mode="json", exclude={"measure": _RESOURCE_KEYS})


@dataclass(frozen=True)
class RunFolder:
    """Where a run keeps each of its files."""

    path: Path

    @property
    def manifest(self) -> Path:
        """The config and the weight table's fingerprint."""
        return self.path / "run.json"

    @property
    def weights(self) -> Path:
        """The weight table."""
        return self.path / "weights.fits"

    @property
    def measurement(self) -> Path:
        """The pair sums."""
        return self.path / "measurement.fits"

    @property
    def results(self) -> Path:
        """The check's numbers."""
        return self.path / "results.json"

    @property
    def report(self) -> Path:
        """The check's page."""
        return self.path / "report.html"

    def annotated(self, kind: str, sources: Sequence[Path]) -> list[Path]:
        """Return where the annotated "lenses" or "randoms" go: one file, or a folder of several."""
        if len(sources) <= 1:
            return [self.path / f"{kind}.fits"]
        return names_in_folder(sources, self.path / kind)

    def write_manifest(self, config: Config, fingerprint: str) -> None:
        """Note what the run is made from."""
        record = {
            "format": FORMAT,
            "config": essentials(config),
            "resources": config.measure.model_dump(include=_RESOURCE_KEYS),
            "weight_table": fingerprint,
        }
        write_json(self.manifest, record)

    def read_config(self) -> Config:
        """Return the config that the run was made with."""
        if not self.manifest.exists():
            raise InputError(
                f"{self.path} holds no run. Give a config, as in CONFIG -o {self.path}."
            )
        record = read_record(self.manifest)
        measure = record["config"]["measure"] | record["resources"]
        return load_config(record["config"] | {"measure": measure})

    def remove_results(self) -> None:
        """Remove what would be stale, and misleading, once the catalogues are measured again."""
        fits = [self.path / f"fit.{ending}" for ending in ("json", "html", "png")]
        for path in (self.results, self.report, self.measurement, *fits):
            path.unlink(missing_ok=True)

    def read_measurement(self) -> Measurement:
        """Return the pair sums, unless the annotated files here have changed since."""
        if not self.measurement.exists():
            raise InputError(
                f"{self.path} holds no measurement.fits. Run `catweights run` or "
                "`catweights measure` with it as the output first."
            )
        measurement = read_measurement(self.measurement, read_weights(self.weights))
        for name, crc in measurement.facts.annotated_crc.items():
            if (self.path / name).exists() and file_crc(self.path / name) != crc:
                raise InputError(
                    f"{self.path / name} has changed since it was measured. "
                    "Run `catweights measure` again."
                )
        return measurement


def as_measurement(run: PathLike | Measurement) -> Measurement:
    """Return a measurement given as itself or as its run's folder."""
    return run if isinstance(run, Measurement) else RunFolder(Path(run)).read_measurement()
