"""The HTML report and the live dashboard, built from the same components."""
