"""Tables in files: find them, read their cells, infer how those are written, and write scores."""
