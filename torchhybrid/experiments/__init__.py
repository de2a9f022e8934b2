"""What the command line runs: sweeps, training and files of channels. Nothing here is public Python."""
