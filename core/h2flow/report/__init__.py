"""Figures, the HTML page and fields.vtu. Its modules import matplotlib, so import them late."""
