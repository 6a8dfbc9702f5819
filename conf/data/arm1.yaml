_target_: mvdp_torch.cli.sources.arm
joints: 1
num_rows: 1200
test_size: 200
seed: ${seed}
