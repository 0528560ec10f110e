"""A curve as the response: its outcome model, the bands of a forecast, and its stored form."""
