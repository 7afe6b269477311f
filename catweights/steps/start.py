"""`init` and `mock`: a first config for a user's files, or a simulated survey with its own."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from catweights.base.files import (
    PathLike,
    expand_paths,
    refuse_catalog,
    refuse_existing,
    write_text,
)
from catweights.base.messages import InputError, log
from catweights.mock.catalogs import FILE_NAMES, observe, observe_caps, simulate, write_mock
from catweights.mock.settings import Field, MockSettings
from catweights.steps.folder import foreign_file, has_mark
from catweights.survey.init_lenses import Draft, by_tracer, guess_analysis, guess_lenses, sort_files
from catweights.survey.init_sources import guess_sources


def suggest_config(
    files: Iterable[PathLike], output: PathLike = "catweights.toml", *, overwrite: bool = False
) -> str:
    """Write a commented config from what some files hold.

    A value that the files do not settle is marked GUESS. One that had to be invented is also
    listed under `placeholders`, and each result that depends on it says so.

    Args:
        files: The lenses, and any randoms or mask, shapes and source n(z), as paths or globs in
            any order.
        output: The TOML file to write. Files of several of DESI's tracers get one each, with
            the tracer in its name.
        overwrite: Whether to replace that file.

    Returns:
        The text of the config, or of each in turn.

    Example:
        >>> text = catweights.suggest_config(["lenses.fits", "randoms.fits"], "first.toml")
        >>> 'randoms = "randoms.fits"' in text
        True
    """
    paths = expand_paths([files] if isinstance(files, str | os.PathLike) else files)
    groups = sort_files(paths)
    if not groups["lenses"]:
        raise InputError(
            f"None of {', '.join(map(str, paths))} looks like lenses: a table with positions and a "
            "redshift, not named as randoms. Add the lens catalogue."
        )
    output, texts = Path(output), {}
    for tracer, (lenses, randoms) in by_tracer(groups).items():
        draft = Draft(output.resolve().parent)
        found = guess_lenses(draft, lenses, randoms, groups["mask"])
        labels = guess_sources(draft, groups["shapes"], groups["n(z)"], found.z_edges[-1])
        guess_analysis(draft, found, len(labels) if groups["shapes"] else 0)
        texts[output.with_stem(f"{output.stem}_{tracer}") if tracer else output] = draft.text()
    if not overwrite:
        for path in texts:
            refuse_existing(path)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)
        log.info("\n%s\nWrote %s. Check the lines marked GUESS.", text, path)
    if len(texts) > 1:
        log.info("Run each, and then fit the runs together: catweights fit RUN RUN -o joint")
    return "\n".join(texts.values())


def make_mock(output: PathLike, *, overwrite: bool = False, **settings: Any) -> Path:
    """Write simulated lenses, randoms and shapes, with a config that runs them.

    The sky has the default cosmology, redshift-space distortions, magnification and alignments.
    Its lenses have linear bias, as the config says. This needs the 'mock' extra.

    Args:
        output: The folder to write.
        overwrite: Whether to replace an earlier mock there.
        **settings: Any of the keywords below, whose defaults are in brackets.

    Keyword Args:
        seed: The random seed (1).
        area_deg2: The area in deg² (600).
        sigma8: The true σ8 (0.8).
        bias: The true bias at z = 0.45 (2.0).
        bias_rise: How much the true bias rises across the slices, over the growth model that the
            config assumes (0). With 0.6 their ratio rises by 60%, exponentially in z, and is 1 at
            z = 0.45.
        bias_table: Any other true bias, as (z, b) rows that span the slices (none). The config
            still assumes `bias` and the growth model.
        nbar: The density of the lenses in h³/Mpc³ (1e-4).
        randoms_per_lens: How many randoms to make for each lens (4).
        sources: The number of sources (60,000).
        source_bins: The number of source bins (1).
        sigma_e: The shape noise per component (0.02). It is low, so that a few sources stand in
            for a deep survey.
        nside: The HEALPix resolution of the maps (512).
        magnification: The slope α of the lenses' counts, or one for each slice (2.5). There is no
            magnification at 1.
        ia_amplitude: The amplitude of intrinsic alignments (0.5).
        shear_bias: The m in measured shear = (1 + m) × true shear, or one for each source bin (0).
            The config does not know it.
        source_shift: How much higher the sources' true redshifts are than the written n(z) says,
            or that of each source bin (0). The config does not know it.
        z_error: The scatter of the lenses' redshifts, over 1 + z (0).
        mask: The share of the area that is lost to holes (0).
        depth: The largest share of galaxies that a shallow tile loses (0).
        completeness: Some shares of the lenses that are observed, each in an equal part of the
            tiles (none). The catalogues then have DESI's kind of WEIGHT, NX and WEIGHT_FKP.
        flux_limited: Whether the lenses lie at 0.1 < z < 0.5 and thin out steeply, to `nbar` at
            z = 0.45 (False).
        two_caps: Whether they lie in two unequal caps, with two source surveys that cover a
            quarter and a tenth of them (False).
        projected: Whether the matter is a 3-D grid and the lenses have velocities, as w_p and ΔΣ
            need (False).

    Returns:
        The path of the config.

    Example:
        >>> catweights.make_mock("small", area_deg2=50, sources=1000, nside=128).name
        'survey.toml'
    """
    try:
        chosen = MockSettings.model_validate(settings)
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"{key} = {first['input']!r}: " for key in first["loc"][:1])
        raise InputError(f"mock: {place}{first['msg'].removeprefix('Value error, ')}.") from None
    folder = Path(output)
    for path in (folder / name for name in FILE_NAMES):
        if not overwrite:
            refuse_existing(path)
        # A mock's catalogues have a card of their own, and its text files are known by its n(z).
        refuse_catalog(path, unless=b"SIMULATE")
        is_text = path.exists() and path.suffix != ".fits"
        if is_text and not has_mark(folder / "sources_nz.txt", b"(?i)simulated"):
            raise foreign_file(path)
    field = Field(chosen.survey().area)
    sky = simulate(chosen, chosen.seed)
    if chosen.two_caps:
        return write_mock(folder, chosen, observe_caps(sky, chosen, chosen.seed))
    return write_mock(folder, chosen, observe(sky, field, chosen, chosen.seed))
