"""Admittances, power flow, the responses to an event, and what a PMU would read."""
