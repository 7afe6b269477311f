"""What every layer uses: errors, limits, messages, safe files, the cache and MPI."""
