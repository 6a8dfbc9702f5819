_target_: ridge.Ridge
noise: 0.5
