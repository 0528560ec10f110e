"""All that happens after a fit: scoring, evaluation and summaries."""

from pleass_dask.model.fitted import Model, load_model

__all__ = ["Model", "load_model"]
