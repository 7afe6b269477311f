"""Everything that exists only to open the files of earlier releases.

It works on plain data, so that every layer may call it.
"""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from catweights.base.records import Record

# `init` of version 0.1.0 marked its inventions in comments alone.
_GUESSES = (
    ("sources", "z0 = 0.33  # GUESS: n(z) ~ z^2"),
    ("lenses", "bias = 2.0  # GUESS: typical of luminous"),
)
_UNEXAMINED = (
    "These pairs were counted by a version that did not examine the data's health. "
    "Run `catweights measure` again to have that done."
)

# The keys that came after version 0.2.0, by section, with the values that it had built in.
_LATER_KEYS: dict[str, Record] = {
    "cosmology": {"log_t_agn": 7.8},
    "model": {"point_mass": False, "bias_expansion": "linear", "b2": [0.0]},
    "weights": {"marginalise": [], "fkp_p0": None},
    "scales": {"clustering": None, "lensing": None},
    "measure": {
        "statistics": "angular",
        "r_mpc_h": (2.0, 60.0),
        "pi_max": 100.0,
        "counter": "auto",
    },
    "data": {"cross_correlations": True, "covariance_samples": None},
    "sources": {"survey": "", "unused_slices": []},
}
_LATER_FIELDS: dict[str, object] = {"marginalised": [], "overlaps": None, "geometry": None}


def without_later_keys(record: Record) -> Record:
    """Return a config or a survey as version 0.2.0 wrote it, so that its digest stays the same.

    A later key is kept only if it has been changed.
    """

    def own(name: str, keys: Record) -> Record:
        return {key: each for key, each in keys.items() if _LATER_KEYS[name].get(key, ...) != each}

    kept = {}
    for name, section in record.items():
        if name not in _LATER_KEYS:
            if _LATER_FIELDS.get(name, ...) != section:
                kept[name] = section
        elif isinstance(section, list):
            kept[name] = [own(name, each) for each in section]
        elif own(name, section):
            kept[name] = own(name, section)
    return kept


def upgrade_config(content: Record, text: str) -> Record:
    """Return a config's content, with the guesses that its text marks listed as placeholders."""
    for section, guess in _GUESSES:
        if guess in text and isinstance(keys := content.get(section), dict):
            keys["placeholders"] = [*keys.get("placeholders", ()), guess.partition("  #")[0]]
    return content


def upgrade_settings(weights: Record, measure: Record) -> None:
    """Mend stored sections from before format 4, in which a usual value stood for "not given"."""
    is_automatic = measure.get("statistics") == "projected" and "one_sign" not in weights
    if is_automatic and weights.get("ell_range") == [0, 1000]:
        weights["ell_range"] = None
    measure.setdefault("rough_angles", measure.get("angle_slop") == 0.025)


def upgrade_table(record: Record) -> Record:
    """Return a weight table's record in today's form, in which each weight names its statistic."""
    geometry = record["provenance"]["survey"].get("geometry")
    clustering, lensing = ("w_p", "delta_sigma") if geometry else ("w_theta", "gamma_t")
    for each in record["weights"]:
        each.setdefault("statistic", clustering if each["source"] is None else lensing)
        each.setdefault("unused_slices", ())
    upgrade_settings(
        record["provenance"]["settings"], {"statistics": "projected"} if geometry else {}
    )
    return record


def upgrade_measurement(record: Record, provenance: Record) -> Record:
    """Return a measurement's record in today's form.

    Format 1 had no model and no findings. Before format 3, all source bins shared one overlap.
    """
    bins = len(record["sources"])
    upgrade_settings({}, record["settings"])
    record = {"source_overlaps": np.full((bins, bins), record["source_overlap"])} | record
    if "survey" in record:
        return record
    return record | {"survey": provenance["survey"], "warnings": [*record["warnings"], _UNEXAMINED]}


def sorted_tracers(names: Iterable[str]) -> list[str]:
    """Return a sacc file's bins as version 0.2.0 counted them."""
    return sorted(names, key=lambda name: (name.rstrip("0123456789"), len(name), name))


def jackknife_patches(description: str) -> int:
    """Return the patches behind an export of format 1, whose jackknife has no correction, or 0."""
    match = re.fullmatch(r"jackknife of (\d+) patches", description)
    return int(match[1]) if match else 0


def places_of_moved_file(path: Path, home: Path) -> list[Path]:
    """Return where to look for an input of a format 1 run, which did not note its own folder."""
    endings = [Path(*path.parts[start:]) for start in range(1, len(path.parts))]
    return [parent / ending for ending in endings for parent in [*home.parents][:3]]


def redshift_draws(seed: int) -> "np.random.Generator":
    """Return the generator that version 0.1.0 drew redshifts with.

    Its draws can follow the positions of randoms made with the same seed, so they are redrawn.
    """
    return np.random.default_rng(seed)
