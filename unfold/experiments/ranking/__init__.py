"""Every method on the same unseen channels: who takes part, their results, and the table."""
