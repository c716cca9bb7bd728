"""The search for settings that meet `tol`. Its way in is `refine`."""
