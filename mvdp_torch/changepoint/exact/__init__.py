"""The paper's optimiser, in torch: each run length's posterior takes variance-reduced steps over a window of points."""
