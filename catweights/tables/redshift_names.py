"""The names that catalogues give to redshifts."""

import re
from collections.abc import Sequence

_USUAL = ("Z", "REDSHIFT", "Z_SPEC", "ZSPEC", "ZGAMA", "ZSURV", "ZRED", "Z_PHOT", "ZPHOT")
_OTHER = re.compile(
    r"z_?(b|best|spec|sp|phot|ph|photo|mean|mc|obs|cmb|hel|helio|redmagic|not4clus)"
    r"|(spec|phot|photo|dnf)_?z(mean)?(_best)?|redshift\w*|\w*_redshift",
    re.IGNORECASE,
)
_UNCERTAINTY = re.compile(r"err|sig|std|unc|flag|qual|warn", re.IGNORECASE)


def named_as_redshifts(names: Sequence[str]) -> list[str]:
    """Return those of some columns' names that a redshift may have, the likeliest first."""
    usual = [each for name in _USUAL for each in names if each.upper() == name]
    others = [each for each in names if _OTHER.fullmatch(each) and not _UNCERTAINTY.search(each)]
    return list(dict.fromkeys([*usual, *others]))
