"""Terminal output, and users' names kept as plain text."""
