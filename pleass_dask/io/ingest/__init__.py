"""From tables and arrays to a cohort: checking columns, sorting, shuffling and scratch files."""
