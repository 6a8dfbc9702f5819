"""Hydra configs. An installed copy finds them as the package mvdp_torch.conf."""
