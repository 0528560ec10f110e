"""Files and frames to a cohort, and scores back to files."""
