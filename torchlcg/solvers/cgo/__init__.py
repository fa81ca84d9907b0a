"""The conditional gradient oracle of the paper (Algorithm 2)."""
