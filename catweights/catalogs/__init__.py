"""Reading catalogues and n(z) files, and writing annotated FITS."""
