# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/format_3_projected/run"
    checksum: crc-52395744
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 8.149529e-01, scale: 9.331589e-03}
    latex: '\sigma_8'
  bias:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.881053e+00, scale: 4.486513e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    covmat_params: [sigma8, bias]
    covmat:
      - [3.483142140e-02, -1.532228909e-01]
      - [-1.532228909e-01, 8.051520913e-01]
output: chains/chain  # in the working folder
