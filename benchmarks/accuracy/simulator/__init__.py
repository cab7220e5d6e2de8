"""Labelled PMU recordings from the TOPS time-domain simulator, and wrong models to go with them.

This runs in an environment of its own, and imports nothing of Gridsleuth.

TOPS supplies the machines, exciters, governors, stabilisers and the integrator. It sees only the machines'
terminal voltages. The network and the loads are solved here, with a sparse LU kept between switchings,
because TOPS builds a dense matrix at every step.
"""
