"""The plain-torch twin of each kernel."""
