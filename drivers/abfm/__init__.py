"""Active beamforming modules (ABFMs): phase shifters and attenuators behind a controller."""
