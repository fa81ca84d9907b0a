"""The search for portfolios under limits or risks that are not convex."""
