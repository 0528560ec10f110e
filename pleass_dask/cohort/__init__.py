"""The cohort, a ragged dataset of subjects and visits: its schema, partitions and storage."""
