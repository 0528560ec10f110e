"""A curve as the response: its head, the band around a forecast, and its stored form."""
