"""The problem as the solver sees it: blocks of rows, where they live, and the scaled system that they make."""
