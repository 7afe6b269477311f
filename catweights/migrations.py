"""Bringing the records that earlier releases stored into today's form.

A record that left a key unsaid meant that release's default, so it is written out here. All of
this works on plain data, before any of today's types sees it. Each `upgrade_` works in place.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from catweights.base.records import Record

_Section = dict[str, object]
"""One table of a config, such as [model]."""

_UNEXAMINED = (
    "These pairs were counted by a version that did not examine the data's health. "
    "Run `catweights measure` again to have that done."
)
# The model and the weights of a config that said nothing, in every release up to 0.4.0.
_DEFAULTS: dict[str, _Section] = {
    "cosmology": {
        "omega_m": 0.3,
        "omega_b": 0.044,
        "h": 0.7,
        "sigma8": 0.8,
        "n_s": 0.95,
        "m_nu": 0.0,
        "w0": -1.0,
        "wa": 0.0,
        "nonlinear": "takahashi",
        "log_t_agn": 7.8,
    },
    "model": {
        "projection": "limber",
        "rsd": False,
        "magnification": [1.0],
        "ia_amplitude": 0.0,
        "ia_slope": 0.0,
        "ia_z_pivot": 0.62,
        "point_mass": False,
        "bias_expansion": "linear",
        "b2": [0.0],
    },
    "scales": {"clustering": 0.0, "lensing": 0.0},
    "priors": {"m": [0.0, 0.0], "source_shift": [0.0, 0.0], "lens_shift": [0.0, 0.0]},
    "weights": {"marginalise": [], "ell": 200.0, "fkp_p0": None, "lensing_columns": "each"},
}
_ELL_RANGE = [0.0, 1000.0]
# What the first releases had built in, before these became keys.
_MEASURE: _Section = {
    "statistics": "angular",
    "r_mpc_h": [2.0, 60.0],
    "pi_max": 100.0,
    "tolerance": 0.0,
    "counter": "auto",
    "patch_centres": None,
}
_REMOVED_KEYS = {
    "use_overlaps",
    "forecast_bins",
    "response_as_fit",
    "ell_choice",
    "one_sign",
    "rough_angles",
}


def _filled(stored: _Section | None, defaults: _Section) -> _Section:
    """Return a section without its removed keys, and with defaults for those absent or None."""
    return defaults | {
        key: value
        for key, value in (stored or {}).items()
        if key not in _REMOVED_KEYS and (value is not None or key not in defaults)
    }


def with_old_defaults(config: Mapping[str, _Section]) -> dict[str, _Section]:
    """Return a config with what releases up to 0.4.0 took its unsaid keys to be."""
    sections = {name: _filled(config.get(name), keys) for name, keys in _DEFAULTS.items()}
    if config.get("measure", {}).get("statistics") != "projected":
        sections["weights"] = _filled(sections["weights"], {"ell_range": _ELL_RANGE})
    return {**config, **sections}


def _weights(settings: _Section, is_projected: bool) -> _Section:
    """Return a stored [weights].

    Before the key `one_sign` came, w_p stored the usual range of ℓ where it meant "automatic".
    """
    if is_projected and "one_sign" not in settings and settings["ell_range"] == _ELL_RANGE:
        settings = settings | {"ell_range": None}
    return _filled(settings, _DEFAULTS["weights"])


def upgrade_config(record: Record) -> None:
    """Write out the config of an older run.json or forecast.json."""
    is_forecast = "realisations" in record
    last_with_old_defaults = 3 if is_forecast else 4
    if "config" in record and record["format"] <= last_with_old_defaults:
        config = record["config"]
        config["measure"] = measure = _filled(config["measure"], _MEASURE)
        config["weights"] = _weights(config["weights"], measure["statistics"] == "projected")
        record["config"] = with_old_defaults(config)


def _with_whole_model(survey: Mapping[str, _Section]) -> dict[str, _Section]:
    """Return a survey with every value of its model."""
    names = "cosmology", "model", "scales"
    return {**survey, **{name: _filled(survey.get(name), _DEFAULTS[name]) for name in names}}


def upgrade_table(record: Record) -> None:
    """Give each weight of a table its statistic, and the table's provenance every setting."""
    provenance = record["provenance"]
    if fit := provenance["forecast"].get("fit"):
        # Only the words for its bins used to say so.
        provenance["forecast"].setdefault("is_in_multipoles", "ℓ" in fit["bins"])
    if "ell_range" in provenance:
        return
    is_projected = bool(provenance["survey"].get("geometry"))
    clustering, lensing = ("w_p", "delta_sigma") if is_projected else ("w_theta", "gamma_t")
    for weight in record["weights"]:
        weight.setdefault("statistic", clustering if weight["source"] is None else lensing)
        weight.setdefault("unused_slices", ())
    settings = _weights(provenance["settings"], is_projected)
    design = provenance.pop("design", None) or settings
    if config := provenance["inputs"].get("config"):
        config["measure"] = _filled(config["measure"], _MEASURE)
    provenance.update(
        settings=settings,
        survey=_with_whole_model(provenance["survey"]),
        ell_range=design["ell_range"] or _ELL_RANGE,
    )


def upgrade_measurement(record: Record, table_survey: object) -> None:
    """Complete a measurement's record, with the survey of its weight table if it has none.

    Format 1 had no model and no findings. Before format 3, all source bins shared one overlap.
    """
    if "source_overlaps" not in record:
        shape = (len(record["sources"]),) * 2
        record["source_overlaps"] = np.full(shape, record["source_overlap"])
    if "survey" not in record:
        record.update(survey=table_survey, warnings=[*record["warnings"], _UNEXAMINED])
    record["settings"] = _filled(record["settings"], _MEASURE)
    record["survey"] = _with_whole_model(record["survey"])


def upgrade_chain_input(record: Record) -> None:
    """Complete what a compressed.json holds, for one run or for several."""
    for run in record["runs"].values() if "runs" in record else [record]:
        run["survey"] = _with_whole_model(run["survey"])


def jackknife_patches(description: str) -> int:
    """Return the patches behind an export of format 1, whose jackknife has no correction, or 0."""
    match = re.fullmatch(r"jackknife of (\d+) patches", description)
    return int(match[1]) if match else 0


def places_of_moved_file(path: Path, home: Path) -> list[Path]:
    """Return where to look for an input of a format 1 run, which did not note its own folder.

    Each ending of the old path, the longest first, is tried in the three folders above the run's.
    """
    endings = [Path(*path.parts[start:]) for start in range(1, len(path.parts))]
    return [parent / ending for ending in endings for parent in [*home.parents][:3]]
