"""Limits on input, set well above real use so that a mistake is refused quickly."""

GRID_SIZE = 1_001
"""Times in the grid on which curves are estimated."""
FOLDS = 100
"""Folds of cross-validation."""
FOLDS_TIMES_GRID_SQUARED = 12_000_000
"""Bounds one partition's binned pairs, 32 bytes a cell, to under 400 MB."""
LEAVE_ONE_OUT_SUBJECTS = 2_000
N_BASIS = 50
COMPONENTS = 50
VISITS_PER_SUBJECT = 1_000_000
COVARIATE_COLUMNS = 100
"""Numeric covariates, plus all levels but one of each categorical covariate."""
MARKERS = 250
"""Markers in one model."""
STORED_MARKERS = 1_000_000
"""Distinct markers and codes in a cohort with a row per result."""
STATUS_CODES = 12
"""Distinct ways in which follow-up can end."""
LINE_BYTES = 1_000_000
"""The length of one line of a text file."""
SPREADSHEET_BYTES = 1_000_000_000
SPREADSHEET_CELLS = 50_000_000

FEWEST_SUBJECTS = 5
"""The one lower limit: a fit needs this many subjects."""
