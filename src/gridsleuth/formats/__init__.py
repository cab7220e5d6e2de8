"""One reader per file format. Readers return model objects only."""
