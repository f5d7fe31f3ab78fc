"""What fictitious play and self-play share: a scaled market, and storable policies."""
