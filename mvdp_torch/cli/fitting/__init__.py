"""The parts of mvdp-train: its settings, its jobs and its report."""
