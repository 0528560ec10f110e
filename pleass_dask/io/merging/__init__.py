"""The parts of `append`: reconcile two cohorts, place the new subjects, and merge the rows."""
