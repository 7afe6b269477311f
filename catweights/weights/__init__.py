"""The compression algebra, and the table of weights that it yields."""
