"""The paper's forecast, on Gaussian realisations of the spectra."""
