_target_: mvdp_torch.cli.sources.sine
num_rows: 1800
test_size: 300
seed: ${seed}
