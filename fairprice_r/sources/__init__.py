"""Where a table comes from: files, or CASdatasets."""
