"""The small NumPy values that smoothers and regression share."""
