"""The published methods, behind one protocol."""
