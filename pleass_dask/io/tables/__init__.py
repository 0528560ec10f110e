"""Tables in files, as people save them: find them, read their cells, and settle what those mean."""
