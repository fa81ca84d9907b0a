"""The engine for callables: sequential quadratic programming, with cuts at kinks."""
