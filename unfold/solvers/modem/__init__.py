"""Maximising a modem's throughput: each stream has a linear receiver and a weight of its own."""
