"""The methods that the field compares against, one file for each paper."""
