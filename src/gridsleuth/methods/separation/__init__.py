"""Piaquadio, Wu and Zhou, "Extended Methods for Robust Power System Topology Identification".

`circuit` maps load error to readings for each topology, `uncertainty` says which load errors are possible,
and `reach` joins the two. `pairs` separates two reachable sets and `design` all of them; `svc` separates
samples instead. `detector` applies either kind of hyperplanes, and `training` builds them.
"""
