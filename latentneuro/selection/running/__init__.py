"""Getting the fits of a comparison or a sweep done."""
