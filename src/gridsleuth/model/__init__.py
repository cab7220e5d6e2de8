"""Networks, events, channels, recordings and results: plain data, in per unit and radians."""
