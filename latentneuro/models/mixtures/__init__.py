"""Mixtures over trials."""
