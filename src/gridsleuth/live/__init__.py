"""Monitoring C37.118 streams, and serving a recording as one.

Each source has a thread that only receives (sources, intake). One other thread does the rest (monitor): it
maps channels (streams), joins the streams by time (clock, alignment), scans (tracker), commits (store) and
announces.
"""
