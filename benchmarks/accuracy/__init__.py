"""Simulate labelled recordings from a seed, and score Gridsleuth on them. `make accuracy` runs this.

for case in cases(seed=1, networks=["nordic44"], scenarios=["trips"]):
    network, recording = case.read("rough")
    print(case.truth, case.pmus, case.networks["rough"], case.recording)
"""

from .labelled import Case, Fault, Truth, cases

__all__ = ["Case", "Fault", "Truth", "cases"]
