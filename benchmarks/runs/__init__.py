"""One run: what identifies it, the method that it calls, and its folder."""
