# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
# The bins of the lenses are 1 = lens_1, 2 = lens_2, 3 = lens_3.
# The bins of the sources are 1 = source_1.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/release_0.4.0_angular/compress"
    checksum: crc-ef49fd71
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 9.510232e-01, scale: 7.742792e-03}
    latex: '\sigma_8'
  bias:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.667510e+00, scale: 2.757988e-02}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias]
    covmat:
      - [2.398033179e-02, -7.697648265e-02]
      - [-7.697648265e-02, 3.042598602e-01]
output: chains/chain  # in the working folder
