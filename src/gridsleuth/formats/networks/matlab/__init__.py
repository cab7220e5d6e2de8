"""Case files in the MATLAB language: arithmetic on matrices is worked out, and nothing is ever run."""
