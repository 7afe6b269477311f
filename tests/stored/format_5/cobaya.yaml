# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "run"
    checksum: crc-26b072f9
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 7.805246e-01, scale: 1.561310e-02}
    latex: '\sigma_8'
  bias_bin1:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 3.250119e+00, scale: 8.098232e-02}
  bias_bin2:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.761111e+00, scale: 7.619895e-02}
  b2:
    prior: {dist: norm, loc: 0.000000e+00, scale: 1.000000e+00}
    ref: {dist: norm, loc: -1.587122e-13, scale: 5.000000e-02}
  omega_m:
    prior: {dist: norm, loc: 3.100000e-01, scale: 1.500000e-02}
    ref: {dist: norm, loc: 3.100000e-01, scale: 7.500000e-04}
    latex: '\Omega_\mathrm{m}'
  ia_amplitude:
    prior: {dist: norm, loc: 5.000000e-01, scale: 1.000000e+00}
    ref: {dist: norm, loc: 5.000000e-01, scale: 5.000000e-02}
  magnification1:
    prior: {dist: norm, loc: 2.500000e+00, scale: 1.000000e+00}
    ref: {dist: norm, loc: 2.500000e+00, scale: 5.000000e-02}
  magnification2:
    prior: {dist: norm, loc: 2.500000e+00, scale: 1.000000e+00}
    ref: {dist: norm, loc: 2.500000e+00, scale: 5.000000e-02}
  source_shift1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -4.152464e-15, scale: 1.000000e-03}
  m1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -3.284400e-15, scale: 1.000000e-03}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias_bin1, bias_bin2, b2, omega_m, ia_amplitude, magnification1, magnification2, source_shift1, m1]
    covmat:
      - [9.750758075e-02, -3.696610293e-01, -3.196316025e-01, -4.158998326e-03, -2.892131355e-04, 4.028294078e-02, -2.368549191e-03, -9.551611146e-03, -4.113603457e-04, -3.313352214e-04]
      - [-3.696610293e-01, 2.623254244e+00, 6.705509586e-01, 6.124719838e-02, 2.345240539e-03, -1.743343870e-01, 6.795878901e-04, 5.155024793e-02, 1.721774579e-03, 1.337478925e-03]
      - [-3.196316025e-01, 6.705509586e-01, 2.322511958e+00, 5.058752630e-02, 2.284858980e-03, -1.370313522e-01, 9.435436025e-03, 1.871663100e-02, 1.424650395e-03, 1.168928182e-03]
      - [-4.158998326e-03, 6.124719838e-02, 5.058752630e-02, 1.000000000e+00, -2.034171910e-20, 5.285084729e-18, -2.221916037e-19, -1.188344124e-18, -8.408763363e-19, -2.924614712e-20]
      - [-2.892131355e-04, 2.345240539e-03, 2.284858980e-03, -2.034171910e-20, 2.250000000e-04, -7.840143707e-19, 2.211728186e-21, 1.611156610e-19, -3.923250741e-20, -8.537208950e-21]
      - [4.028294078e-02, -1.743343870e-01, -1.370313522e-01, 5.285084729e-18, -7.840143707e-19, 1.000000000e+00, 6.776398174e-19, 4.725979344e-18, 7.013170853e-18, 5.769852503e-20]
      - [-2.368549191e-03, 6.795878901e-04, 9.435436025e-03, -2.221916037e-19, 2.211728186e-21, 6.776398174e-19, 1.000000000e+00, -1.914706161e-19, -1.638089602e-20, -7.518932926e-21]
      - [-9.551611146e-03, 5.155024793e-02, 1.871663100e-02, -1.188344124e-18, 1.611156610e-19, 4.725979344e-18, -1.914706161e-19, 1.000000000e+00, -1.642741531e-20, -9.985300934e-21]
      - [-4.113603457e-04, 1.721774579e-03, 1.424650395e-03, -8.408763363e-19, -3.923250741e-20, 7.013170853e-18, -1.638089602e-20, -1.642741531e-20, 4.000000000e-04, 0.000000000e+00]
      - [-3.313352214e-04, 1.337478925e-03, 1.168928182e-03, -2.924614712e-20, -8.537208950e-21, 5.769852503e-20, -7.518932926e-21, -9.985300934e-21, 0.000000000e+00, 4.000000000e-04]
output: chains/chain  # in the working folder
