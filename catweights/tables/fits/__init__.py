"""FITS at the level of bytes, so that what is not understood is also not changed."""
