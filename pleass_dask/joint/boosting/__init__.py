"""Trees on the scores and on plain summaries, blended with the additive head."""
