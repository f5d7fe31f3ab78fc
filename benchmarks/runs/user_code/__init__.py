"""Users' methods, games and models: importing them, and telling when they have changed."""
