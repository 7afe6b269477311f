"""The config's sections and keys, with their defaults and ranges. See docs/config.md."""
