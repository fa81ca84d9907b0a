"""The default oracle for built-in functions: fully corrective conditional gradient."""
