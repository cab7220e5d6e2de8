"""Made-up readings from the full nonlinear model, to try things on and to plan with."""
