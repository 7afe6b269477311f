# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/release_0.4.0_projected/run"
    checksum: crc-208ff2aa
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 5.735845e-01, scale: 9.340141e-03}
    latex: '\sigma_8'
  bias_bin1:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.927940e+00, scale: 6.818335e-02}
  bias_bin2:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.609663e+00, scale: 6.110259e-02}
  bias_bin3:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.375633e+00, scale: 5.745815e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias_bin1, bias_bin2, bias_bin3]
    covmat:
      - [3.489529264e-02, -2.065920354e-01, -1.579153729e-01, -1.732066980e-01]
      - [-2.065920354e-01, 1.859587571e+00, 8.714454767e-01, 9.941009326e-01]
      - [-1.579153729e-01, 8.714454767e-01, 1.493410821e+00, 7.459078501e-01]
      - [-1.732066980e-01, 9.941009326e-01, 7.459078501e-01, 1.320575460e+00]
output: chains/chain  # in the working folder
