"""Reading a config, and wording what is wrong with one."""

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from catweights.base import limits
from catweights.base.files import PathLike, open_text
from catweights.base.messages import InputError, did_you_mean
from catweights.config.samples import SourceSettings
from catweights.config.sections import Config
from catweights.config.values import Section

SEVERAL_TRACERS = (
    "Give each tracer a config and a run of its own, and then fit them together, as in "
    "`catweights fit bgs lrg -o joint`."
)
ConfigLike = Config | Mapping[str, Any] | PathLike
_Whole = TypeVar("_Whole", bound=Section)


def load_config(source: ConfigLike) -> Config:
    """Read and validate a config.

    Args:
        source: A TOML file, or nested dicts with the same keys. Relative paths start from the
            file's folder, or for dicts from the working folder.

    Returns:
        The config with its defaults filled in, which every function takes. Its sections and keys
        are attributes, in the units that the manual gives. ``model_dump()`` returns nested dicts,
        with None for a key that was left to get a prior.

    Raises:
        InputError: If a key is unknown, missing or out of range.

    Example:
        >>> catweights.load_config("survey.toml").lenses.z_edges
        (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    """
    return load_as(Config, source)


def load_as(kind: type[_Whole], source: _Whole | Mapping[str, object] | PathLike) -> _Whole:
    """Return a validated config of any kind."""
    if isinstance(source, Section):
        return source
    if isinstance(source, Mapping):
        label, folder, content = "config", Path(), dict(source)
    else:
        label, folder, content = str(source), Path(source).parent, _read_toml(Path(source))
    if isinstance(content.get("lenses"), list):
        raise InputError(f"{label} has [[lenses]]. {SEVERAL_TRACERS}")
    try:
        return kind.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        message = _describe(first, section_keys(kind))
        for problem in error.errors():
            *place, key = problem["loc"] or ("",)
            is_beside = problem["type"] == "missing" and place == [*first["loc"][:-1]]
            if is_beside and first["type"] == "extra_forbidden" and str(key) not in message:
                message += f" The key {key!r} is missing."
        raise InputError(f"{label}: {message}") from None


def with_paths(config: Config, changed: Callable[[Path], Path]) -> Config:
    """Return a config with another path in place of each of its own."""

    def within(value: object) -> Any:
        if isinstance(value, dict):
            return {key: within(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return tuple(map(within, value))
        return changed(value) if isinstance(value, Path) else value

    return load_config(within(config.model_dump()))


def section_keys(kind: type[Section]) -> dict[str, list[str]]:
    """Return the keys that each section of a config takes."""
    sections = {name: field.annotation for name, field in kind.model_fields.items()}
    if "sources" in sections:
        sections["sources"] = SourceSettings
    return {name: list(getattr(model, "model_fields", ())) for name, model in sections.items()}


def _read_toml(path: Path) -> dict[str, object]:
    with open_text(path) as stream:
        text = stream.read(limits.CONFIG_BYTES + 1)
    if len(text) > limits.CONFIG_BYTES:
        raise InputError(f"{path} is over 1 MB, so it is not a config. Give the TOML file.")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1][:80] if number else ""
        if line.strip() == "[sources]":
            raise InputError(
                f"{path} has [sources] twice. Head each survey with [[sources]]."
            ) from None
        if line.strip() == "[lenses]":
            raise InputError(f"{path} has [lenses] twice. {SEVERAL_TRACERS}") from None
        raise InputError(
            f"{path} is not valid TOML: {error}. Mend the line {line!r}: text takes straight "
            "quotes, paths forward slashes, numbers a decimal point, and gaps plain spaces."
        ) from None


def _describe(problem: ErrorDetails, keys: Mapping[str, list[str]]) -> str:
    """Return one of pydantic's complaints in the config's terms, with what to do about it."""
    steps, which = [step for step in problem["loc"] if step != ""], ""
    if steps[:2] == ["sources", "list"]:
        which = "".join(f"in [[sources]] number {int(n) + 1}, " for n in steps[2:3])
        steps = ["sources", *steps[3:]]
    section, key, *_ = *map(str, steps), "", ""
    place = which + f"[{section}] {key}".strip() if section else "the config"
    if problem["type"] == "extra_forbidden":
        return which + _unknown(section, key, keys)
    if section == "priors" and key:
        return f"{place} must be [mean, sigma], with a sigma of 0 or more."
    if problem["type"] == "missing" and steps == ["sources"]:
        return (
            "[sources] is missing. The weights are made for clustering and lensing together, so "
            "they need the sources' n(z), density_arcmin2 and sigma_e, even without a catalog."
        )
    if problem["type"] == "missing" and section == "data":
        return f"{place} is missing. `compress` needs the published vector as [data] file."
    if problem["type"] == "missing" and len(steps) <= 2:
        return f"{place} is missing. Add it; `catweights init` writes an example."
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        return f"{place + ': ' if section else ''}{reason}{'' if reason[-1] in '.?' else '.'}"
    if problem["type"] in ("too_long", "string_too_long"):
        limit = problem["ctx"]["max_length"]
        return f"{place} is above the limit of {limit} in length. Shorten it."
    reason = problem["msg"].replace("Input", "it").replace("Tuple", "it").replace("tuple", "list")
    return f"{place} cannot be {str(problem['input'])[:60]!r}: {reason}."


def _unknown(section: str, key: str, keys: Mapping[str, list[str]]) -> str:
    homes = [f"[{name}]" for name, known in keys.items() if (key or section) in known]
    if homes:
        return f"the key {key or section!r} is out of place. Move it under {' or '.join(homes)}."
    if not key:
        return f"unknown section {section!r}. {did_you_mean(section, keys)}"
    return f"unknown key {key!r} in [{section}]. {did_you_mean(key, keys[section])}"
