# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
# These results are blinded: every measured value carries a hidden shift.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/release_0.4.0_blinded/run"
    checksum: crc-88442b14
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 9.932268e-01, scale: 8.036952e-03}
    latex: '\sigma_8'
  bias:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.822203e+00, scale: 2.886836e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias]
    covmat:
      - [2.583704140e-02, -8.279685264e-02]
      - [-8.279685264e-02, 3.333529718e-01]
output: chains/chain  # in the working folder
