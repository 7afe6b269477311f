# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.
likelihood:
  catweights.likelihood.Compressed:
    folder: "run"
    checksum: crc-2008b8d4
    analysis: compressed  # or uncompressed
params:
  sigma8:
    prior: {min: 5.000000e-01, max: 1.280000e+00}
    ref: {dist: norm, loc: 5.548671e-01, scale: 1.670568e-02}
    latex: '\sigma_8'
  bias_bin1:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 3.522086e+00, scale: 1.167097e-01}
  bias_bin2:
    prior: {min: 1.000000e-02, max: 5.000000e+01}
    ref: {dist: norm, loc: 3.651593e+00, scale: 1.205555e-01}
  b2:
    prior: {dist: norm, loc: 0.000000e+00, scale: 1.000000e+00}
    ref: {dist: norm, loc: -2.293860e-11, scale: 5.000000e-02}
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
    ref: {dist: norm, loc: -1.613689e-12, scale: 1.000000e-03}
  m1:
    prior: {dist: norm, loc: 0.000000e+00, scale: 2.000000e-02}
    ref: {dist: norm, loc: -1.279286e-12, scale: 1.000000e-03}
  S8:
    latex: S_8
sampler:
  mcmc:
    Rminus1_stop: 0.03
    blocking: null  # automatic, so that parameters can be added
    covmat_params: [sigma8, bias_bin1, bias_bin2, b2, omega_m, ia_amplitude, magnification1, magnification2, source_shift1, m1]
    covmat:
      - [1.116319514e-01, -7.573263775e-01, -7.843209092e-01, -1.292013452e-03, -2.136083959e-04, 2.789664243e-02, -1.286998345e-03, -6.228170699e-03, -2.811275782e-04, -2.245034581e-04]
      - [-7.573263775e-01, 5.448460910e+00, 5.357789277e+00, 3.062827621e-02, 2.584526674e-03, -1.785786324e-01, 7.435235048e-03, 4.145262868e-02, 1.785600070e-03, 1.412487699e-03]
      - [-7.843209092e-01, 5.357789277e+00, 5.813455517e+00, 2.591428803e-02, 2.655094197e-03, -1.819348787e-01, 8.738231804e-03, 3.942266289e-02, 1.840077875e-03, 1.475825490e-03]
      - [-1.292013452e-03, 3.062827621e-02, 2.591428803e-02, 1.000000000e+00, 2.302927117e-21, 1.350799087e-18, -3.150706285e-20, -3.485687739e-19, 8.534907048e-21, -3.773637009e-19]
      - [-2.136083959e-04, 2.584526674e-03, 2.655094197e-03, 2.302927117e-21, 2.250000000e-04, 1.280447881e-18, -7.397101781e-20, -3.105926582e-19, -2.221427775e-21, -3.665364010e-20]
      - [2.789664243e-02, -1.785786324e-01, -1.819348787e-01, 1.350799087e-18, 1.280447881e-18, 1.000000000e+00, 1.656225435e-18, 9.084526020e-18, -3.274319582e-18, 2.921548883e-18]
      - [-1.286998345e-03, 7.435235048e-03, 8.738231804e-03, -3.150706285e-20, -7.397101781e-20, 1.656225435e-18, 1.000000000e+00, -3.617422423e-19, 1.003014412e-19, -1.379787178e-19]
      - [-6.228170699e-03, 4.145262868e-02, 3.942266289e-02, -3.485687739e-19, -3.105926582e-19, 9.084526020e-18, -3.617422423e-19, 1.000000000e+00, -4.309235488e-20, -6.346326604e-19]
      - [-2.811275782e-04, 1.785600070e-03, 1.840077875e-03, 8.534907048e-21, -2.221427775e-21, -3.274319582e-18, 1.003014412e-19, -4.309235488e-20, 4.000000000e-04, -2.768480200e-20]
      - [-2.245034581e-04, 1.412487699e-03, 1.475825490e-03, -3.773637009e-19, -3.665364010e-20, 2.921548883e-18, -1.379787178e-19, -6.346326604e-19, -2.768480200e-20, 4.000000000e-04]
output: chains/chain  # in the working folder
