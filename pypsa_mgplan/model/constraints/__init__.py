"""The constraints that every plan has, beyond PyPSA's own."""
