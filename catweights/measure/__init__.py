"""From annotated catalogues to a measurement: its loading, its sums and its file."""
