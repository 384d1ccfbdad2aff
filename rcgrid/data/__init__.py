"""Choice data: the checked table, the reading of files and the bundled data sets."""
