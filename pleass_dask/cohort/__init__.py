"""The ragged cohort: its schema, partitions, constructors and store."""
