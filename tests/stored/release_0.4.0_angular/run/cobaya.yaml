# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "/data/simulated/release_0.4.0_angular/run"
    checksum: crc-00b28c8c
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 1.280000e+00, scale: 4.501915e-02}
    latex: '\sigma_8'
  bias_bin1:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 4.044580e-01, scale: 5.855479e-02}
  bias_bin2:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.358419e+00, scale: 5.581281e-02}
  bias_bin3:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 1.122937e+00, scale: 4.115269e-02}
  m1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: 4.009780e-10, scale: 1.000000e-03}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias_bin1, bias_bin2, bias_bin3, m1]
    covmat:
      - [8.106897157e-01, -4.722888256e-01, -8.786355368e-01, -6.517005666e-01, -5.865602732e-04]
      - [-4.722888256e-01, 1.371465593e+00, 4.446517627e-01, 3.637699020e-01, 1.617831832e-04]
      - [-8.786355368e-01, 4.446517627e-01, 1.246027839e+00, 7.011905479e-01, 5.433676630e-04]
      - [-6.517005666e-01, 3.637699020e-01, 7.011905479e-01, 6.774176838e-01, 4.491747101e-04]
      - [-5.865602732e-04, 1.617831832e-04, 5.433676630e-04, 4.491747101e-04, 4.000000000e-04]
output: chains/chain  # in the working folder
