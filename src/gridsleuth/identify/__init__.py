"""The default method: reconcile, screen, re-solve, posterior."""
