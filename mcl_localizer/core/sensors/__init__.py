"""Private: sensor models, which turn poses and one observation into log-likelihoods."""
