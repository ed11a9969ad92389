"""The tables of CASdatasets: their catalogue, and downloading them."""
