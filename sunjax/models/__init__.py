"""What is assumed? The model, its components, and y turned into constraints."""
