"""STTP (IEEE 2664), in which openPDC and openHistorian publish single measurements. It does no I/O.

A `Subscription` talks to the publisher through `sttpapi`. The metadata become a C37.118 configuration (metadata,
signals) and the measurements its frames (concentrator), so that the monitor treats both protocols alike.
"""
