"""A comparison as the user describes it, and running what is missing from it."""
