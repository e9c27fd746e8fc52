"""Compilation, input checks and failure reports. Knows no statistics."""
