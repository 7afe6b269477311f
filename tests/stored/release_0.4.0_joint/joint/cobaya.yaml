# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/release_0.4.0_joint/joint"
    checksum: crc-4e60fc33
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 9.907265e-01, scale: 1.115806e-02}
    latex: '\sigma_8'
  bias_near:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.389170e+00, scale: 3.816428e-02}
  bias_far:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.490648e+00, scale: 2.813997e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias_near, bias_far]
    covmat:
      - [4.980090324e-02, -1.482856190e-01, -1.011354760e-01]
      - [-1.482856190e-01, 5.826048583e-01, 3.011378447e-01]
      - [-1.011354760e-01, 3.011378447e-01, 3.167431414e-01]
output: chains/chain  # in the working folder
