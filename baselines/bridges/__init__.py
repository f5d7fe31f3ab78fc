"""The market as SB3's and TorchRL's own kinds of env."""
