"""Fluxes and fields in time: by implicit steps, or by inverting the Laplace transform."""
