"""Step detection and the scanning of recordings."""
