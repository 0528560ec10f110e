"""Landmarking (van Houwelingen 2007): each subject as it was seen at some landmark times.

The public interface calls a landmark time a "moment". A "window" is one subject at one moment: it
holds the results of the lookback before the moment, and the follow-up that remains after it. The
windows are stacked into a cohort, so that one model is fitted to all landmark times.

- `landmarking` has the entry point, `windows`, and `durations` parses its lengths and times.
- `landmark_times` has the rules that choose moments. `moments_table` reads a user's table of them,
  and `routing` brings its rows to the partitions that hold their subjects.
- `selection` finds each window's rows and censors its follow-up, with NumPy, in one block.
  `availability` says which rows were known by then, and `time_checks` notices doubtful times.
- `window_partitions` divides the windows into partitions, and `cutting` builds their Dask arrays.

Reference: van Houwelingen, H. C. (2007). Dynamic prediction by landmarking in event history
analysis. Scandinavian Journal of Statistics 34, 70-85.
"""
