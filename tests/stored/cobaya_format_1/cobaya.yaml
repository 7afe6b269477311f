# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/run"
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 7.924314e-01, scale: 1.497532e-02}
    latex: '\sigma_8'
  bias:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.196914e+00, scale: 6.599641e-02}
  m1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -1.398236e-04, scale: 9.999741e-04}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking:  # steps in the second block keep the spectra; list all that are sampled
      - [1, [sigma8]]
      - [1, [bias, m1]]
    covmat_params: [sigma8, bias, m1]
    covmat:
      - [8.970408496e-02, -3.498241310e-01, -2.157176218e-04]
      - [-3.498241310e-01, 1.742210713e+00, 5.762618179e-04]
      - [-2.157176218e-04, 5.762618179e-04, 3.999792794e-04]
output: "/data/run/chains/chain"
