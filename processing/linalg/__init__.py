"""Linear algebra on sums of damped exponentials: Hankel matrices, denoising and harmonic inversion."""
