"""What has nothing to do with the model: console, files, tables, plot style, compiling."""
