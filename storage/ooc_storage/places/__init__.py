"""Where files are kept: a folder on a disk, or a prefix in a bucket."""
