"""A tariff as SQL, for the system that sells policies."""
