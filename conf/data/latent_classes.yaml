_target_: mvdp_torch.cli.sources.latent_classes
num_rows: 2000
test_size: 1900
seed: ${seed}
