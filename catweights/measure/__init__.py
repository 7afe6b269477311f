"""From annotated catalogues to a measurement: patches, pair sums, estimators and the check."""
