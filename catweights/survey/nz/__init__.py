"""Reading n(z) tables, and what their values mean."""
