"""A measurement's data vectors and covariances, and what is inferred from them."""
