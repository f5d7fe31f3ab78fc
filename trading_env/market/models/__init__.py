"""How the price moves by itself, and how order flow's transient impact builds and fades."""
