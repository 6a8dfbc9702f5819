"""What every other folder builds on: input checks, scaling, linear algebra, chunking, clustering and kernels."""
