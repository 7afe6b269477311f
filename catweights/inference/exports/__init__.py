"""Files for other likelihood codes and samplers."""
