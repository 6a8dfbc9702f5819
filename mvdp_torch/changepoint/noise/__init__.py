"""What the history shows of the noise: its atoms, its volatility, and which features move together."""
