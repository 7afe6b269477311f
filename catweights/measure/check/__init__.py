"""The comparison of the weighted wide bin with the slices."""
