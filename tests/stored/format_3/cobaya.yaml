# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/format_3/run"
    checksum: crc-94747f3c
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 6.102262e-01, scale: 7.016520e-03}
    latex: '\sigma_8'
  bias:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 3.701973e+00, scale: 7.292526e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    covmat_params: [sigma8, bias]
    covmat:
      - [1.969262258e-02, -1.870260882e-01]
      - [-1.870260882e-01, 2.127237144e+00]
output: chains/chain  # in the working folder
