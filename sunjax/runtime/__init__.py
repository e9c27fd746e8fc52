"""How does a call run? Checks, compilation, failure reports and batches. No statistics."""
