"""Every user file enters here."""
