"""What we add to the paper, one idea for each file. Each builds on the files above this folder."""
