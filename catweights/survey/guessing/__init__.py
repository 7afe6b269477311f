"""The config that `init` suggests from some files."""
