"""GPFA and the two-stage baselines that it is judged against."""
