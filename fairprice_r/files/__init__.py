"""Tables in and out: every file format, read and written."""
