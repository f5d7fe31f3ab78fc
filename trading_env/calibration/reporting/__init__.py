"""report.html: the fit beside the data."""
