"""One module for each command, named for it, and the run's folder."""
