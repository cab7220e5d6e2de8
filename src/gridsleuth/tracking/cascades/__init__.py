"""Following a cascade: the joint posterior of its outages and of the state."""
