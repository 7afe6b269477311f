"""`init`: a first config from what some files hold."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike, write_text
from catweights.base.reading import expand_paths
from catweights.config import presets
from catweights.survey.footprint import Footprint
from catweights.survey.nz_files import count_nz
from catweights.tables.catalog import Catalog, matching
from catweights.tables.fits.header import printable
from catweights.tables.formats import open_catalog

_CANDIDATES = {
    "ra": ("RA", "ALPHA_J2000", "RAJ2000", "i_ra", "RA_DEG", "TARGET_RA", "X_WORLD"),
    "dec": ("DEC", "DELTA_J2000", "DECJ2000", "i_dec", "DEC_DEG", "TARGET_DEC", "Y_WORLD"),
    "z": ("Z", "REDSHIFT", "Z_SPEC", "ZSPEC", "ZGAMA", "ZSURV", "ZRED", "Z_PHOT", "ZPHOT"),
    "e1": ("E1", "E_1", "G1", "GAMMA1", "SHEAR1", "i_hsmshaperegauss_e1"),
    "e2": ("E2", "E_2", "G2", "GAMMA2", "SHEAR2", "i_hsmshaperegauss_e2"),
    "weight": ("WEIGHT", "W", "i_hsmshaperegauss_derived_weight"),
}
_SURVEY_COLUMNS = ("WEIGHT_SYSTOT", "WEIGHT_ZFAIL", "Z_B", "TOMOBIN", "R11", "hsc_y3_zbin")
_SAMPLE_ROWS = 2_000_000


def suggest_config(
    files: Iterable[PathLike], output: PathLike = "catweights.toml", *, overwrite: bool = False
) -> str:
    """Write and return a commented config for lens, random, shape and n(z) files.

    Every value that the files do not settle is marked GUESS.
    """
    groups: dict[str, list[Path]] = {"lenses": [], "randoms": [], "shapes": [], "n(z)": []}
    paths = expand_paths([files] if isinstance(files, str | os.PathLike) else files)
    for path in paths:
        kind = _kind(path)
        log.info("%s: taken as %s.", path, kind)
        groups[kind].append(path)
    if not groups["lenses"]:
        raise InputError(
            f"None of {', '.join(map(str, paths))} looks like lenses: a table with positions and a "
            "redshift, not named as randoms. Add the lens catalogue."
        )
    draft = _Draft(Path(output).resolve().parent)
    top = draft.add_lenses(groups["lenses"], groups["randoms"])
    draft.add_sources(groups["shapes"], groups["n(z)"], top)
    text = draft.finish()
    write_text(output, text, overwrite=overwrite)
    return text


def _column(catalog: Catalog, role: str) -> str | None:
    found = (matching(name, catalog.names) for name in _CANDIDATES[role])
    return next((names[0] for names in found if names), None)


def _open(path: Path) -> Catalog:
    return open_catalog(path, None, "RA")


def _kind(path: Path) -> str:
    with _open(path) as catalog:
        if not (_column(catalog, "ra") and _column(catalog, "dec")):
            count_nz(path)
            return "n(z)"
        if _column(catalog, "e1") and _column(catalog, "e2"):
            return "shapes"
        is_named_so = re.search(r"rand|(^|[\W_])ran([\W_\d]|$)", path.name.lower())
        return "randoms" if is_named_so or not _column(catalog, "z") else "lenses"


def _sample(paths: Sequence[Path], names: Sequence[str]) -> list[Array]:
    """Return some columns, thinned evenly to a size that fits in memory."""
    parts = []
    for path in paths:
        with _open(path) as catalog:
            exact = [catalog.find(name, "files of one form") for name in names]
            stride = catalog.rows * len(paths) // _SAMPLE_ROWS + 1
            for block in catalog.blocks(exact):
                parts.append([catalog.numbers(block[name][::stride], name) for name in exact])
    return list(np.hstack(parts)) if parts else [np.zeros(0)] * len(names)


def _slice_edges(z: Array, label: object) -> list[float]:
    z = z[(z > 0) & (z < 6)]
    if len(z) < 20:
        raise InputError(f"{label} has fewer than 20 usable redshifts. Give the lens catalogue.")
    low, high = np.quantile(z, [0.01, 0.99])
    for count in range(int(np.clip((high - low) / 0.09, 1, 5)), 1, -1):
        edges = np.round(np.linspace(low, high, count + 1), 2)
        if np.histogram(z, edges)[0].min() >= max(10, len(z) // 100):
            return list(map(float, edges))
    return [float(np.floor(low * 100) / 100), float(np.floor(high * 100 + 1) / 100)]


class _Draft:
    """The lines of a config in the making."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lines = [
            "# Written by `catweights init`. Check every line marked GUESS.",
            "# Paths start from this file's folder.",
        ]

    def _set(self, key: str, value: object, guess: str = "") -> None:
        text = json.dumps(value, ensure_ascii=False)
        self._lines.append(f"{key} = {text}" + f"  # GUESS: {printable(guess)}" * bool(guess))

    def _set_files(self, key: str, paths: Sequence[Path], guess: str) -> None:
        names = [
            str(path.relative_to(self._folder) if path.is_relative_to(self._folder) else path)
            for path in (each.parent.resolve() / each.name for each in paths)
        ]
        self._set(key, names[0] if len(names) == 1 else names, guess)

    def _set_columns(self, path: Path, roles: Sequence[str], prefix: str = "") -> dict[str, str]:
        with _open(path) as catalog:
            names = {role: name for role in roles if (name := _column(catalog, role))}
            for role, name in names.items():
                is_plain = (
                    name.upper() == role.upper()
                    and len(matching(name.swapcase(), catalog.names)) == 1
                )
                reason = "must hold no FKP weight" if role == "weight" else "from its name"
                self._set(prefix + role, name, "" if is_plain and role != "weight" else reason)
            if not prefix and any(catalog.has(name) for name in _SURVEY_COLUMNS):
                known = presets.SOURCES if "e1" in roles else presets.LENSES
                self._lines.append(f'# preset = "..."  # this may be one of: {", ".join(known)}')
                log.warning("%s looks like a public survey's file. Consider setting preset.", path)
        return names

    def add_lenses(self, lenses: Sequence[Path], randoms: Sequence[Path]) -> float:
        """Add [lenses] and [survey], and return the highest lens redshift."""
        roles = ("ra", "dec", "z", "weight")
        self._lines += ["", "[lenses]"]
        self._set_files("catalog", lenses, "has positions and redshifts")
        names = self._set_columns(lenses[0], roles)
        ra, dec, z = _sample(lenses, [names[role] for role in roles[:3]])
        if randoms:
            self._set_files("randoms", randoms, "from the name, or from having no redshifts")
            self._set_columns(randoms[0], roles, "random_")
        else:
            self._lines.append('# randoms = "randoms.fits"  # needed by `run` and `measure`')
        edges = _slice_edges(z, lenses[0])
        self._set("z_edges", edges, "equal slices over the central 98% of the redshifts")
        self._set("bias", 2.0, "typical of luminous red galaxies")
        self._set("bias_z_pivot", round((edges[0] + edges[-1]) / 2, 3), "the middle of the range")
        self._lines += ["", "[survey]"]
        if randoms:
            self._lines.append("# area_deg2 = 1000  # estimated from the randoms unless given")
        else:
            footprint = Footprint()
            usable = np.isfinite(ra + dec)
            footprint.add({"ra": ra[usable], "dec": dec[usable]})
            area = footprint.area() / SQUARE_DEGREE if footprint.rows >= 1000 else 100
            self._set("area_deg2", float(f"{area:.3g}"), "rough, since there are no randoms")
        return edges[-1]

    def add_sources(self, shapes: Sequence[Path], nz_files: Sequence[Path], top: float) -> None:
        """Add [sources], with a typical deep sample where the files give none."""
        self._lines += ["", "[sources]"]
        if nz_files:
            hdu, bins = count_nz(nz_files[-1])
            self._set_files("nz", nz_files[-1:], "taken as the sources' n(z), not the lenses'")
            if hdu is not None:
                self._set("nz_hdu", hdu, "the first of several candidates")
            self._set("nz_bin", bins, "the last bin in the file")
        else:
            self._set("z0", 0.33, "n(z) ~ z^2 exp(-z / z0), a deep survey; better, give nz = FILE")
            self._set("z_range", [0.1, max(3.5, top + 1)], "as above")
        self._set("density_arcmin2", 5.0, "effective sources per square arcminute")
        self._set("sigma_e", 0.28, "shape noise per component")
        if shapes:
            self._set_files("catalog", shapes, "has ellipticities")
            self._set_columns(shapes[0], ("ra", "dec", "e1", "e2", "weight"))
            self._set("flip_e2", False, "the check warns if the signal suggests otherwise")

    def finish(self) -> str:
        """Add the sections whose defaults suit most surveys, and return the text."""
        self._lines += ["", "[weights]", 'parameters = ["sigma8"]  # also "bias", "omega_m", ...']
        self._lines += ["", "[measure]", "theta_arcmin = [5, 100]", "bins = 6", "patches = 40", ""]
        return "\n".join(self._lines)
