"""Tables in and out, CASdatasets, the portfolio and the preparation of its columns."""
