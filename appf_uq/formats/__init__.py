"""The files that are read and written, each with its schema."""
