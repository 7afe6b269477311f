"""From a data vector to parameters, for a run, a published vector and the likelihood."""
