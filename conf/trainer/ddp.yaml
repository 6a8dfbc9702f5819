defaults:
  - default

# Under torchrun, the numbers of processes and machines are torchrun's.
strategy: ddp
devices: 1  # processes on each machine
num_nodes: 1
