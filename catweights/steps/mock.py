"""`mock`: a simulated survey with known truth."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from catweights.base.errors import InputError
from catweights.base.output import PathLike, refuse_existing
from catweights.mock.caps import observe_caps
from catweights.mock.field import Field
from catweights.mock.files import FILE_NAMES, write_mock
from catweights.mock.galaxies import observe, simulate
from catweights.mock.settings import MockSettings
from catweights.steps.outputs import require_earlier_mock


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
    if not overwrite:
        for name in FILE_NAMES:
            refuse_existing(folder / name)
    require_earlier_mock(folder, FILE_NAMES)
    survey = chosen.survey()
    sky = simulate(chosen, chosen.seed)
    if chosen.two_caps:
        return write_mock(folder, chosen, observe_caps(sky, chosen, chosen.seed))
    return write_mock(folder, chosen, observe(sky, Field(survey.area), chosen, chosen.seed))
