"""Column names, weights and calibrations of public surveys, as defaults for config keys."""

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
"""The keys of a preset that are left out, with a warning, for a file without their columns."""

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
