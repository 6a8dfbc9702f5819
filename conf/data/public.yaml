# Read from the folder that MVDP_DATA_DIR names.
_target_: mvdp_torch.cli.sources.public
name: energy  # cmb, concrete, energy, jura, kin8nm, mcycle, sarcos_4449 or sarcos_13922
test_size: 0.2
split: null  # random or position; null: whichever suits the data set
seed: ${seed}
