"""What Beam's runners need from us: their limits, their workarounds and Beam's private parts."""
