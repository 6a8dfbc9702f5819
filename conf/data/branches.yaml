# One input and up to three right answers, with noise that grows along x.
_target_: mvdp_torch.cli.sources.branches
num_rows: 2500
test_size: 700
seed: ${seed}
