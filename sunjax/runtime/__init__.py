"""How does a call run? Compilation, devices, failure reports and batches. No statistics."""
