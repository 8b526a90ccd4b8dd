"""A company whose directory, drive, wiki, own tables and operator all write permissions at once."""
