"""The parts of mvdp-detect on a finished table: its settings, its output files and its summary."""
