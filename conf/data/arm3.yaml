_target_: mvdp_torch.cli.sources.arm
joints: 3
num_rows: 3000
test_size: 500
seed: ${seed}
