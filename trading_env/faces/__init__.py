"""The market as PettingZoo, Gymnasium and batched envs. Each is a thin face on one `Market`."""
