"""An OFDM frame of several users in the loop."""

from dmatorch.receivers._ofdm._layer import OFDMEstimate, OFDMReceiver

__all__ = ["OFDMEstimate", "OFDMReceiver"]
