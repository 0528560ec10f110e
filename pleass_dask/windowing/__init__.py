"""Windows: each subject as it was seen at some moments.

`arguments`, `table` and `routing` take in what users give, and `cutting` makes the windows.
"""
