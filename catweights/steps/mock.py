"""`mock`: a simulated survey with known truth."""

from pathlib import Path

from pydantic import ValidationError

from catweights.base.errors import InputError
from catweights.base.output import PathLike, refuse_existing
from catweights.mock.caps import observe_caps
from catweights.mock.field import Field
from catweights.mock.files import FILE_NAMES, write_mock
from catweights.mock.galaxies import observe, simulate
from catweights.mock.settings import MockSettings


def make_mock(output: PathLike, *, overwrite: bool = False, **settings: float) -> Path:
    """Write simulated lenses, randoms and shapes, and return the path of a config that runs them.

    Args:
        output: the folder.
        overwrite: replace an earlier mock there.
        **settings: seed (1); area_deg2 (600); the true sigma8 (0.8) and bias (2.0); the lens
            density nbar in h³/Mpc³ (1e-4); randoms_per_lens (4); the number of sources (60,000)
            and of source_bins (1); their shape noise sigma_e (0.02, so that few sources stand in
            for a deep survey); the maps' nside (512); the lenses' magnification α (1) and
            redshift scatter z_error (0); ia_amplitude (0); the share of the area under a mask
            (0); and the largest loss of galaxies to uneven depth (0). With flux_limited
            (False), the lenses lie at 0.1 < z < 0.5 and thin out steeply, to nbar at z = 0.45.
            With two_caps (False), they lie in two unequal caps with shuffled redshifts, and two
            source surveys cover a quarter and a tenth of them. With projected (False), the
            matter is a 3-D grid and the lenses have velocities, as w_p and ΔΣ need.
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
    survey = chosen.survey()
    sky = simulate(chosen, chosen.seed)
    if chosen.two_caps:
        return write_mock(folder, chosen, observe_caps(sky, chosen, chosen.seed))
    return write_mock(folder, chosen, observe(sky, Field(survey.area), chosen, chosen.seed))
