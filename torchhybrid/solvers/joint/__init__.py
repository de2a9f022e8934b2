"""Both ends optimised together on the rate of the dual uplink."""
