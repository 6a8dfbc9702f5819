"""From the recursion's state to what users are told: segments, what changed and by how much, and alerts."""
