# Found in the folder that MVDP_DATA_DIR names, or downloaded.
_target_: mvdp_torch.cli.sources.public
# Regression: cmb, concrete, energy, jura, kin8nm, mcycle, sarcos_4449, sarcos_13922.
# Multi-class: balance_scale, car_evaluation, parkinsons, synthetic_control, waveform. Multi-label: scene, yeast.
name: energy
test_size: 0.2
split: null  # random or position; null: whichever suits the data set, or its own test file
seed: ${seed}
