"""Channel files, model files, result files and Sionna layouts."""
