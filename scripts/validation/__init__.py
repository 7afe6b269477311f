"""The whole chain on seeded mocks, against the known truth."""
