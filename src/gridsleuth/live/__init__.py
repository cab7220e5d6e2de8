"""Monitoring C37.118 and STTP streams, and serving a recording as C37.118.

Each source has a thread that only receives (receiver, sources, sttp_source, intake). One other thread does the
rest (monitor): it maps channels (streams), joins the streams by time (clock, repeats, alignment), accounts for
every frame (ledger), scans (tracker), commits (store) and announces.
"""
