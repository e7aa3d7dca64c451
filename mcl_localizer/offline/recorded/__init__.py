"""Private: compares our poses with those of the localizer that ran while a bag was recorded."""
