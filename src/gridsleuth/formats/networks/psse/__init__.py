"""PSS/E power-flow data: `raw` and `rawx` read records, and `convert` makes them a network."""
