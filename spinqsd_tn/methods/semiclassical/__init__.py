"""Classical spins round a quantum core, for hot baths.

`core` divides the bath and lists the core's gates, `stepper` advances both parts, and `method`
has the settings. The error is measured on a `miniature` of the bath.
"""
