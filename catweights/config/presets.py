"""Column names, weights, calibrations and priors of public surveys."""

Preset = dict[str, str | bool | list[float]]
"""Config keys and their values."""

_EBOSS_WEIGHT = "WEIGHT_SYSTOT * WEIGHT_CP * WEIGHT_NOZ"
_HSC = "i_hsmshaperegauss_"

LENSES: dict[str, Preset] = {
    "boss": {"weight": "WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1)", "random_weight": "1"},
    "eboss": {"weight": _EBOSS_WEIGHT, "random_weight": _EBOSS_WEIGHT},
    "desi": {"weight": "WEIGHT", "random_weight": "WEIGHT"},
}

_HSC_RESPONSE = f"2 * (1 - {_HSC}derived_rms_e ** 2)"

SMALL_CORRECTIONS: dict[str, Preset] = {
    "hsc-y3": {
        # HSC gives these in units of shear, and they are subtracted from distortions.
        "c1": f"{_HSC_RESPONSE} * {_HSC}derived_shear_bias_c1",
        "c2": f"{_HSC_RESPONSE} * {_HSC}derived_shear_bias_c2",
        # arXiv:2304.00703, eq. 18: from the density of galaxies at each of the two cuts.
        "selection_bias": (
            f"0.01919 / 0.01 * ({_HSC}resolution < 0.31)"
            " - 0.05854 / 0.025 * (i_apertureflux_10_mag > 25.475)"
        ),
    }
}
"""The keys of a preset whose columns are often missing from a user's own copy of the survey."""

SOURCES: dict[str, Preset] = {
    "kids-1000": {
        "ra": "ALPHA_J2000",
        "dec": "DELTA_J2000",
        "weight": "weight",
        "bin": "Z_B",
        "bin_edges": [0.1, 0.3, 0.5, 0.7, 0.9, 1.2],
        "subtract_mean": True,
    },
    "kids-legacy": {"ra": "RAJ2000", "dec": "DECJ2000", "weight": "weight", "bin": "TOMOBIN"},
    "des-y3": {
        "e1": "e_1",
        "e2": "e_2",
        "weight": "weight",
        "bin": "bhat + 1",
        "response": "(R11 + R22) / 2",
    },
    "hsc-y3": {
        "ra": "i_ra",
        "dec": "i_dec",
        "e1": _HSC + "e1",
        "e2": _HSC + "e2",
        "weight": _HSC + "derived_weight",
        "flip_e2": True,
        "bin": "hsc_y3_zbin",
        "select": "b_mode_mask == 1",
        "response": _HSC_RESPONSE,
        "m": _HSC + "derived_shear_bias_m",
        **SMALL_CORRECTIONS["hsc-y3"],
    },
}

SHEAR_BIAS: dict[str, tuple[float, ...]] = {
    "kids-1000": (-0.009, -0.011, -0.015, 0.002, 0.007),
    "kids-legacy": (-0.023, -0.016, -0.011, 0.020, 0.030, 0.045),
    "des-y3": (-0.0063, -0.0198, -0.0241, -0.0369),
}
"""The multiplicative bias m of each of a survey's source bins."""

# HSC gives its two distant bins a flat prior on [-1, 1], which has this standard deviation.
_UNCALIBRATED = 0.577

# The files named below are those of the CosmoSIS standard library, unless another repository is
# given. Its `photoz_bias` module makes n(z - shift) from the released n(z), as we do.
_PRIORS: dict[str, dict[str, tuple[tuple[float, float], ...]]] = {
    "kids-1000": {
        # KiDS-WL/Cat_to_Obs_K1000_P1, data/kids/multiplicative_bias/make_m_cov.py.
        "m": ((0, 0.019), (0, 0.020), (0, 0.017), (0, 0.012), (0, 0.010)),
        # The same repository's data/kids/nofz: deltaz.asc, which is true less estimated z, and
        # the diagonal of SOM_cov_multiplied.asc.
        "source_shift": (
            (0, 0.0106),
            (-0.002, 0.0113),
            (-0.013, 0.0118),
            (-0.011, 0.0087),
            (0.006, 0.0097),
        ),
    },
    "kids-legacy": {
        # Minus NZBIAS in AngusWright/CosmoPipe, config/defaults.sh, which is estimated less true
        # z. The widths are from the diagonal of likelihood/KiDS-Legacy/Nz_covariance.txt in
        # martin-millon/cosmosis-standard-library.
        "source_shift": (
            (0.026, 0.0102),
            (-0.013, 0.0101),
            (0.001, 0.0101),
            (-0.008, 0.0101),
            (0.011, 0.0102),
            (0.054, 0.0109),
        ),
    },
    "des-y3": {
        # examples/des-y3-priors.ini. Its means of m are SHEAR_BIAS, which the shapes get.
        "m": ((0, 0.0091), (0, 0.0078), (0, 0.0076), (0, 0.0076)),
        "source_shift": ((0, 0.018), (0, 0.015), (0, 0.011), (0, 0.017)),
    },
    "hsc-y3": {
        # examples/hsc-y3-shear-priors.ini. The last two shifts are centred where
        # hsc-y3-shear-values.ini starts them.
        "m": ((0, 0.01), (0, 0.01), (0, 0.01), (0, 0.01)),
        "source_shift": ((0, 0.024), (0, 0.022), (0.07, _UNCALIBRATED), (0.15, _UNCALIBRATED)),
    },
}


def published_priors(preset: str | None) -> dict[str, dict[int, tuple[float, float]]]:
    """Return a source survey's priors on "m" and "source_shift", as {bin from 1: (mean, sigma)}.

    The model's lensing is multiplied by 1 + m, so m is what is left once the preset has calibrated
    the shapes. A shift turns the released n(z) into n(z - shift). The correlations between bins
    are left out, as is a parameter for which no published prior is known.
    """
    return {
        name: {number: (float(mean), sigma) for number, (mean, sigma) in enumerate(bins, 1)}
        for name, bins in _PRIORS.get(preset or "", {}).items()
    }
