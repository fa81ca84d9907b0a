"""Turns the arguments of `solve` into one canonical problem."""
