"""From a spec to a fitted tariff, its file, and prices."""
