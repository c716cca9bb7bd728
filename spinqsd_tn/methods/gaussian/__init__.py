"""The Gaussian bath with a spin bath's mean and correlation function, for `gaussianity`."""
