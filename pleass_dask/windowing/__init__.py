"""Windows: each subject as it was seen at some moments.

`arguments`, `table` and `routing` take in what users give. `cutting`, and all that it uses, needs
nothing above `cohort`.
"""
