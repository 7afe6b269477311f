"""Terminal summaries, figures and HTML pages."""
