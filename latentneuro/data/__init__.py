"""Recordings as `Trials`, and as the standardised batches that models take."""
