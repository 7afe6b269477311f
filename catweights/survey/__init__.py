"""What the columns mean: lenses, randoms, shapes, n(z) and the footprint."""
