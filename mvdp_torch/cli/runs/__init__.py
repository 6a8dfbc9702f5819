"""What every command needs: starting Hydra, reporting mistakes, and a folder for the run."""
