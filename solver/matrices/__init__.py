"""The kinds of matrix, and the places where their rows live. Methods see them only as sums over blocks."""
