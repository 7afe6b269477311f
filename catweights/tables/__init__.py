"""Any file as blocks of columns. Nothing here knows what the columns mean."""
