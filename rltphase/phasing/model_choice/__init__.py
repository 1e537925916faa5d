"""Which beams and which effects of the experiment the data support, judged on held-out tilts."""
