"""Pricing files of any size: in a stream on one machine, or on a Dask cluster."""
