"""The commands on files, and training: one file each. Nothing here is public Python."""
