"""Results laid out for a reader: as text, in a notebook, and as one HTML page."""
