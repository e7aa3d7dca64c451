"""Private: the answer of the localizer that ran while a bag was recorded, beside ours."""
