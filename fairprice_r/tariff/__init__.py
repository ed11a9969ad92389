"""A tariff apart from its fit: the spec, the prepared portfolio, assembling, the file, prices."""
