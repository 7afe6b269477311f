# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/example"
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 8.078572e-01, scale: 1.267518e-03}
    latex: '\sigma_8'
  bias_bin1:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.591289e+00, scale: 2.937602e-03}
  bias_bin2:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 2.019208e+00, scale: 3.551618e-03}
  m1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -1.536848e-22, scale: 1.000000e-03}
  source_shift1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -1.490562e-22, scale: 1.000000e-03}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking:  # steps in the second block keep the spectra; list all that are sampled
      - [1, [sigma8]]
      - [1, [bias_bin1, bias_bin2, m1, source_shift1]]
    covmat_params: [sigma8, bias_bin1, bias_bin2, m1, source_shift1]
    covmat:
      - [6.426406933e-04, -1.384062772e-03, -1.652787513e-03, -2.596606404e-04, -2.527091997e-04]
      - [-1.384062772e-03, 3.451802735e-03, 3.589817957e-03, 4.974002822e-04, 5.326963984e-04]
      - [-1.652787513e-03, 3.589817957e-03, 5.045595183e-03, 6.242676357e-04, 5.393345919e-04]
      - [-2.596606404e-04, 4.974002822e-04, 6.242676357e-04, 4.000000000e-04, 7.946999147e-20]
      - [-2.527091997e-04, 5.326963984e-04, 5.393345919e-04, 7.946999147e-20, 4.000000000e-04]
output: "/data/example/chains/chain"
