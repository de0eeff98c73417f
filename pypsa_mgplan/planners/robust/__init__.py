"""The plan whose worst case costs least: Wang 2014."""
