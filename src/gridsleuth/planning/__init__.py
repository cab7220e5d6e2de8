"""Studies, placement and certificates: what a set of PMUs can tell apart, before any is installed."""
