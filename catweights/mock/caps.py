"""A sky like BOSS's: two unequal caps with randoms of their own, and a source survey in each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.streams import stream
from catweights.mock.cone import Cones
from catweights.mock.field import Field
from catweights.mock.galaxies import Columns, observe
from catweights.mock.settings import SURVEY_SHARES, MockSettings
from catweights.mock.sky import Sky
from catweights.tables.catalog import joined

CENTRES = ((180.0, 30.0), (0.0, -10.0))
# Each cap's share of the area, its randoms over the usual number, and its loss of distant lenses.
_CAPS = {"N": (0.72, 1.0, 0.0), "S": (0.28, 1.5, 0.3)}


def observe_caps(
    sky: Sky | Cones,
    settings: MockSettings,
    seed: int,
    centres: Sequence[tuple[float, float]] = CENTRES,
) -> dict[str, Columns]:
    """Return the "lenses" and "randoms" of both caps, and the shapes of each source survey."""
    caps, generator, shapes = [], stream("mock caps", seed), {}
    for index, (name, (share, more, loss)) in enumerate(_CAPS.items()):
        field, survey = (
            Field(share * sky.survey.area, *centres[index]),
            sky.survey.sources[index].survey,
        )
        own = settings.model_copy(update={"randoms_per_lens": more * settings.randoms_per_lens})
        covered = {index: replace(field, area=SURVEY_SHARES[survey] * sky.survey.area)}
        lenses, randoms, shapes[f"shapes_{survey}"] = observe(
            sky, field, own, 2 * seed + index, covered
        ).values()
        z = lenses["Z"]
        is_kept = generator.random(len(z)) > np.interp(
            z, sky.survey.lenses.edges[[0, -1]], [0, loss]
        )
        lenses = {key: each[is_kept] for key, each in lenses.items()}
        # As in BOSS and DESI, each random takes the redshift of a lens in its own cap.
        donors = generator.choice(
            is_kept.sum(), len(randoms["Z"]), p=lenses["WEIGHT"] / lenses["WEIGHT"].sum()
        )
        randoms |= {key: lenses[key][donors] for key in randoms.keys() - {"RA", "DEC"}}
        caps.append([each | {"CAP": np.full(len(each["Z"]), name)} for each in (lenses, randoms)])
    lenses, randoms = (joined(each) for each in zip(*caps, strict=True))
    return {"lenses": lenses, "randoms": randoms, **shapes}
