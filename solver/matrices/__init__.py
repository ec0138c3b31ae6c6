"""The kinds of matrix in this process's memory. Each can do three loops: moments, pack and gradient."""
